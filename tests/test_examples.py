"""Every script in examples/ runs small, draws its picture and beats its baseline."""

import ast
import re
import runpy
from pathlib import Path

import pytest
from PIL import Image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EXAMPLES = Path(__file__).parents[1] / "examples"
SOURCES = sorted(EXAMPLES.glob("*.py"))
# The decibels by which each estimate must beat the baseline, which is printed first.
MARGINS = {
    "axis": 5,
    "custom": 2,
    "decay_map": 1,
    "inpainting": 0.5,
    "jax_model": 5,
    "masked_domain": 3,
    "microscopy": 0.4,
    "mri": 5,
    "own_solver": 2,
    "peaks": 1,
    "phase_retrieval": 2,
    "regularizers": 3,
    "rough_jacobian": 1,
    "salt_and_pepper": 4.5,
    "seismic": 1,
    "super_resolution": 3,
    "tgv": 1,
    "tomography": 5,
    "transmission": 3,
    "two_instruments": 0,
    "varying_blur": 2,
}
OTHERS = [
    path.stem for path in SOURCES if path.stem not in {*MARGINS, "denoisers", "paper", "showcase"}
]
SLOW = {"phase_retrieval", "sweep", "two_instruments", "varying_blur"}
SLOW |= {"blind_clock", "microscopy", "regularizers", "transmission", "jax_model", "axis"}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a script in an empty folder. It stays in this process, to import everything once."""
    monkeypatch.setenv("INVGD_SMALL", "1")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)

    def run_script(name):
        path = str(EXAMPLES / f"{name}.py")
        monkeypatch.setattr("sys.argv", [path])
        return runpy.run_path(path, run_name="__main__")

    return run_script


def is_drawn(path):
    with Image.open(path) as picture:
        darkest, brightest = picture.convert("L").getextrema()
    return brightest - darkest > 100


@pytest.mark.parametrize("name", marked(MARGINS))
def test_example_beats_its_baseline(name, run, capsys):
    run(name)
    baseline, *ours = map(float, re.findall(r": (\S+) dB", capsys.readouterr().out))
    assert min(ours) >= baseline + MARGINS[name]
    assert is_drawn(f"{name}.png")


@pytest.mark.slow
def test_our_denoiser_leads_its_example(run, capsys):
    run("denoisers")
    *others, ours = map(float, re.findall(r": (\S+) dB", capsys.readouterr().out))
    assert ours > max(others) + 0.3
    assert is_drawn("denoisers.png")


@pytest.mark.parametrize("name", marked(OTHERS))
def test_example_draws_its_picture(name, run):
    run(name)
    assert is_drawn(f"{name}.png")


@pytest.mark.slow
def test_paper_replays_on_stand_ins_and_says_so(run, capsys, monkeypatch):
    monkeypatch.delenv("INVGD_DATA", raising=False)
    images = run("paper")["STAND_INS"]
    printed = capsys.readouterr().out
    for image, stand_in in images.items():
        assert f"{stand_in} for {image}" in printed
        assert is_drawn(f"paper_{image.lower()}.png")
    assert is_drawn("paper_steps.png")
    assert "nan" not in printed


def private_names(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(attr=name) | ast.alias(name=name) | ast.ImportFrom(module=str(name)):
                names += name.split(".")
    return [name for name in names if name.startswith("_") and not name.endswith("__")]


def test_private_names_are_noticed():
    source = "import a._b\nfrom c._d import _e, f\nf._g.h.__name__"
    assert sorted(private_names(source)) == ["_b", "_d", "_e", "_g"]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_example_uses_no_private_name(path):
    assert private_names(path.read_text(encoding="utf-8")) == []
