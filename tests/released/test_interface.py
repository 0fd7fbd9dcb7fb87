"""A program written against a release keeps working."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

from invgd import Result

HERE = Path(__file__).parent
INTERFACE = runpy.run_path(str(HERE / "interface.py"))
NOW = INTERFACE["names"]() | INTERFACE["flags"]()
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def accepts(now, then):
    """Whether every use of the old signature or flag means the same under the new."""
    if isinstance(then, dict):
        same = all(now[key] == then[key] for key in ("takes", "default"))
        return same and set(then["choices"]) <= set(now["choices"])
    old, new = ({name: (kind, default) for name, kind, default in each} for each in (then, now))
    old_order, new_order = ([n for n in each if each[n][0] in POSITIONAL] for each in (old, new))
    keeps_defaults = all(
        name in new and default in (None, new[name][1]) for name, (_, default) in old.items()
    )
    adds_only_options = all(new[name][1] is not None for name in new.keys() - old.keys())
    return keeps_defaults and adds_only_options and new_order[: len(old_order)] == old_order


@pytest.mark.parametrize("release", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def test_names_signatures_and_flags_are_kept(release):
    pinned = json.loads(release.read_text("utf-8"))
    assert len(pinned) > 100
    assert [
        name for name, then in pinned.items() if name not in NOW or not accepts(NOW[name], then)
    ] == []


def test_breaks_are_noticed():
    a, b = ["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"]
    assert accepts([a, b, ["c", "KEYWORD_ONLY", "2"]], [a, b])
    for now in [a], [b, a], [a, ["b", POSITIONAL[1], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]:
        assert not accepts(now, [a, b])


def test_results_that_a_release_pickled_load():
    solved, deblurred = pickle.loads((HERE / "results_c4a080f.pickle").read_bytes())
    differences = np.diff(np.eye(6), axis=0)
    exact = np.linalg.solve(np.eye(6) + 2 * differences.T @ differences, np.arange(6) ** 2)
    assert type(solved) is Result
    np.testing.assert_allclose(solved.x, exact)
    assert "stages deblur -> sharpen" in repr(deblurred)
    assert deblurred.noise.sigma == deblurred.sigma


def test_a_pickled_choice_of_beta_becomes_a_path():
    result = pickle.loads((HERE / "result_937ca34.pickle").read_bytes())
    data = np.random.default_rng(0).normal(np.sin(np.arange(40) / 6), 0.1)
    differences = np.diff(np.eye(40), axis=0)
    normal = np.eye(40) + result.beta * differences.T @ differences
    np.testing.assert_allclose(normal @ result.x, data, atol=1e-6)
    assert result.path.chosen == result.beta
    assert 0.3 < result.path.beta[np.argmin(result.path.risk)] / result.beta < 3
    assert (result.freedom, result.sigma) == (None, pytest.approx(0.1, rel=0.4))
    assert {"Residual", "Choice of β"} < {panel.get_title() for panel in result.plot().axes}
