import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from invgd import psf


def width(profile):
    """The full width at half the maximum, in samples."""
    middle = len(profile) // 2
    falling = profile[middle : middle + np.argmax(profile[middle:] < 0.4 * profile.max()) + 1]
    return 2 * np.interp(-profile.max() / 2, -falling, np.arange(len(falling)))


def test_a_small_aperture_gives_airys_pattern_and_a_sinc_along_the_axis():
    kernel = psf.widefield(0.1, 0.5, 1.0, (10, 0.25, 0.25), shape=(31, 61, 61))
    v = 2 * np.pi / 0.5 * 0.1 * 0.25 * np.arange(1, 31)
    assert_allclose(kernel[15, 30, 31:] / kernel.max(), (2 * special.j1(v) / v) ** 2, atol=5e-3)
    z = 10 * np.arange(-15, 16)
    assert_allclose(kernel[:, 30, 30] / kernel.max(), np.sinc(z * 0.1**2 / 1.0) ** 2, atol=5e-3)


def test_every_plane_of_a_wide_field_psf_holds_the_same_light():
    kernel = psf.widefield(1.4, 520, 1.515, (150, 100, 100), shape=(7, 121, 121))
    assert kernel.sum() == pytest.approx(1)
    assert_allclose(kernel.sum(axis=(1, 2)), 1 / 7, rtol=0.01)
    assert width(psf.widefield(1.4, 520, 1.515, 20)[68]) * 20 == pytest.approx(215, rel=0.08)


def test_a_closed_pinhole_squares_the_psf_and_an_open_one_leaves_it():
    optics, shape = (1.2, 500, 1.33, (100, 20, 20)), (5, 101, 101)
    wide = psf.widefield(*optics, shape=shape)
    assert_allclose(psf.confocal(*optics, 0.02, shape=shape), wide**2 / (wide**2).sum(), atol=1e-6)
    opened = psf.confocal(*optics, 4, shape=shape)
    assert width(opened[2, 50]) == pytest.approx(width(wide[2, 50]), rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1.4, 520, 1.33, 65), "na must be below"),
        ((1.4, 520, 1.515, 0.065), "one unit"),
        ((1.4, 520, 1.515, (1, 2, 3, 4)), "voxel must be"),
    ],
)
def test_bad_optics(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        psf.widefield(*arguments)


def test_a_gaussian_with_a_width_for_each_axis():
    lines = [psf.gaussian((side,), sigma) for side, sigma in ((9, 2.0), (5, 1.0), (7, 0.7))]
    assert_allclose(psf.gaussian((9, 5, 7), (2, 1, 0.7)), np.einsum("i,j,k", *lines), atol=1e-15)
    assert psf.gaussian(5, (2, 1, 1)).shape == (5, 5, 5)
    with pytest.raises(ValueError, match="one for each axis"):
        psf.gaussian((5, 5), (1, 1, 1))
