"""What a release pickled still loads. `test_docs.py` runs the programs in `manuals`."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from invgd import Result

HERE = Path(__file__).parent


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
