"""What differs on Windows, simulated: its code page, its shells, and no `sysconf`."""

import os
import warnings

import numpy as np
import pytest

import invgd
from invgd import io, operators, solvers
from invgd.cli import main
from invgd.jobs import allowance


def test_every_repr_prints_under_cp1252(photo):
    image = photo[:24, :24]
    regularizer = invgd.Regularizer(operators.Gradient(image.shape), invgd.Huber())
    model = operators.NonlinearOperator(np.square, None, image.shape, image.shape)
    problem = invgd.Problem(None, image, regularizer, sigma=5, beta=3)
    with warnings.catch_warnings(action="ignore"):
        result, staged = invgd.solve(problem), invgd.denoise(image, method="hybrid")
        things = [invgd.uncertainty(problem, result)]
    things += [regularizer, model, problem, result, staged, staged.noise, io.Image(image, "YX")]
    things += [operators.Blur(image.shape, invgd.psf.disk(1)), operators.Radon(image.shape, [0])]
    things += [invgd.Denoiser(), invgd.Tukey(), solvers.IRLS(), solvers.GradientDescent()]
    text = "\n".join(form(thing) for thing in things for form in (repr, str))
    assert text.encode("cp1252", "replace").decode("cp1252") == text


@pytest.mark.parametrize("command", ["denoise", "deblur", "degrade", "psf", "demo"])
def test_the_help_is_ascii(capsys, command):
    assert main([command, "--help"]) == 0
    assert capsys.readouterr().out.isascii()


@pytest.mark.parametrize(
    ("pattern", "found"),
    [("*.npy", ["a.npy", "b.npy"]), ("?.fits[0]", ["c.fits"]), ("*.png", [])],
)
def test_wildcards_expand(tmp_path, pattern, found):
    (folder := tmp_path / "scans [1]").mkdir()
    for name in ("a.npy", "b.npy", "c.fits"):
        io.write(folder / name, np.tri(8))
    code = main(["degrade", str(folder / pattern), "--sigma", "1", "-o", f"{tmp_path}/out/"])
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == found
    assert code == (0 if found else 1)


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="sysconf gives the true value")
def test_the_memory_is_known_without_sysconf(monkeypatch):
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    monkeypatch.delattr(os, "sysconf")
    for name in ("_group_limits", "_address_limits"):
        monkeypatch.setattr(allowance, name, list)
    assert allowance.allowance(1) == pytest.approx(installed, rel=0.01)
