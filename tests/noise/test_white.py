import numpy as np
import pytest
from skimage import data

from invgd import estimate_noise


@pytest.mark.parametrize("sigma", [5, 15, 50])
def test_photographs_and_textures(rng, sigma):
    images = [data.camera(), data.coins(), data.brick(), data.moon(), data.gravel()[::-1]]
    ratios = [estimate_noise(x + rng.normal(0, sigma, x.shape)) / sigma for x in images]
    assert np.mean(np.abs(np.subtract(ratios, 1))) < 0.1


@pytest.mark.parametrize(
    ("shape", "axis"),
    [((9000,), None), ((30, 40, 50), None), ((3, 90, 90), 0), ((2, 90, 90), None)],
)
def test_any_layout_and_offset(rng, shape, axis):
    assert estimate_noise(rng.normal(1e6, 3, shape), axis) == pytest.approx(3, rel=0.06)


def test_clipped_and_constant_areas_are_left_out(rng):
    noisy = np.clip(1.6 * data.camera() - 60 + rng.normal(0, 12, (512, 512)), 0, 255)
    noisy[100:400, :300] = 128
    assert estimate_noise(noisy.round().astype(np.uint8)) == pytest.approx(12, rel=0.15)


def test_drawings_have_no_noise():
    assert estimate_noise(data.shepp_logan_phantom()) == estimate_noise(np.ones((40, 40))) == 0
