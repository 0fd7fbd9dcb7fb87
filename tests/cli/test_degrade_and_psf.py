"""`invgd degrade` and `invgd psf`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from invgd import psf


@pytest.mark.parametrize(
    ("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap"), ("zero", "constant")]
)
@pytest.mark.parametrize("shape", [(20, 30), (20, 30, 3), (5, 20, 30)])
def test_degrade_blurs_as_scipy_does(cli, shape, boundary, mode):
    np.save("in.npy", pixels := np.random.default_rng(0).random(shape))
    np.savetxt("psf.txt", kernel := np.array([[0, 1, 0], [2, 9, 0], [0, 3, 1]]))
    assert cli(f"degrade in.npy --psf psf.txt --boundary {boundary} -o out.npy").code == 0
    kernel = kernel.reshape([3 if side >= 20 else 1 for side in shape]) / 16
    assert_allclose(np.load("out.npy"), ndimage.convolve(pixels, kernel, mode=mode), atol=1e-12)


def test_degrade_adds_seeded_noise(cli, truth):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli(f"degrade truth.png --sigma 20 --seed {seed} --float -o {name}.npy")
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes() != Path("c.npy").read_bytes()
    assert np.std(np.load("a.npy") - truth) == pytest.approx(20, rel=0.03)
    assert np.load("a.npy").min() < 0


def test_psf_writes_exact_values(cli):
    run = cli("psf motion:15,30 -o k.csv --quiet")
    assert (run.code, run.out, run.err) == (0, "", "")
    assert_array_equal(np.loadtxt("k.csv", delimiter=","), psf.motion(15, 30))


def test_psf_offers_to_correct_a_measured_kernel(cli):
    np.save("bead.npy", np.pad(100 * psf.disk(2), ((2, 8), (5, 5))) + 7)
    run = cli("psf bead.npy -o same.npy --json")
    assert "--fix-psf" in run.err
    assert "background level of 7" in run.records[0]["warnings"][0]
    assert cli("psf bead.npy --fix-psf -o fixed.npy").err == ""
    assert_allclose(np.load("fixed.npy"), 100 * psf.disk(2), atol=1e-12)
