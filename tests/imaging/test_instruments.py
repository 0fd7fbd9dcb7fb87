"""`denoise` under the noise of phones, OCT, CCDs and X-ray detectors, and on stars and pages."""

import warnings

import instruments
import numpy as np
import pytest
from instruments import gain, peers_gain
from scipy import ndimage
from skimage import data

from invgd import deblur, denoise, psf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
ROWS, COLUMNS = np.mgrid[:160, :160]


def test_log_speckle_leaves_no_pepper(rng):
    truth = np.interp(
        ROWS + 9 * np.sin(COLUMNS / 30), [30, 34, 80, 84, 160], [60, 140, 90, 190, 60]
    )
    speckle = np.log(
        np.square(ndimage.gaussian_filter(rng.normal(size=(2, 160, 160)), (0, 0.45, 0.45))).sum(0)
    )
    shot = truth + 25 * (speckle - speckle.mean())
    x = denoise(shot).x
    assert gain(x, shot, truth) > peers_gain(shot, truth) - 1
    assert np.count_nonzero(x < truth - 50) < 5


@pytest.mark.parametrize("method", ["auto", "best"])
def test_a_tail_of_dark_pixels_leaves_no_specks(rng, method):
    truth = 500 + 50 * np.cos(ROWS / 50) * np.cos(COLUMNS / 40)
    dark = (rng.random(truth.shape) < 0.03) * rng.uniform(60, 140, truth.shape)
    x = denoise(rng.normal(truth, 22) - dark + dark.mean(), method=method).x
    assert np.abs(x - truth).max() < 30


def test_single_photons_are_smoothed_away(rng):
    truth = 0.02 + 0.1 * np.exp(-np.hypot(ROWS - 80, COLUMNS - 70) / 20)
    counts = rng.poisson(truth)
    assert gain(denoise(counts).x, counts, truth) > 12


def test_skewed_colour_noise_on_a_plain_scene_is_found(rng):
    light = np.where(abs(ROWS - 80) < 12, 0.08, 0.2)[..., None] * [1, 0.7, 0.6]
    error = ndimage.gaussian_filter(rng.normal(size=light.shape), (0.7, 0.7, 0))
    shot = 255 * (light + 0.2 * np.sqrt(light) * error).clip(0) ** (1 / 2.2)
    truth = 255 * light ** (1 / 2.2)
    assert gain(denoise(shot, channel_axis=-1).x, shot, truth) > peers_gain(shot, truth) - 1.5


def test_stars_narrower_than_a_pixel_are_kept_with_a_warning(rng):
    fine = np.zeros((640, 640))
    fine[tuple(rng.integers(0, 640, (2, 1000)))] = 80 * (1 + rng.pareto(1.2, 1000).clip(0, 50))
    light = ndimage.gaussian_filter(fine, 1.1).reshape(160, 4, 160, 4).sum((1, 3))
    shot = rng.normal(300 + light, 5)
    with pytest.warns(UserWarning, match="as narrow as a pixel"):
        x = denoise(shot).x
    assert ((x - 300) / light.clip(1))[light > 100].min() > 0.5
    assert gain(x, shot, 300 + light) > 1


def test_turning_a_noisy_page_changes_little():
    warnings.filterwarnings("ignore", "fine texture and correlated noise")
    shot, truth = instruments.with_correlated_noise("page")
    assert instruments.spread(shot, truth) < 0.5
    assert gain(denoise(shot).x, shot, truth) > 0


@pytest.mark.parametrize("method", ["auto", "best"])
def test_a_clean_page_comes_back(method, psnr):
    result = denoise(data.page(), method=method)
    assert result.sigma < 3
    assert psnr(result, data.page()) > 40


def test_a_sharp_phantom_with_faint_edges_refutes_the_psf():
    sharp = data.shepp_logan_phantom()[50:350, 50:350]
    with pytest.warns(UserWarning, match="holds detail"):
        assert np.abs(deblur(sharp, psf.gaussian(11, 1.5)).x - sharp).max() < 1e-6


@pytest.mark.parametrize("scene", [data.shepp_logan_phantom, data.horse], ids=["phantom", "horse"])
def test_a_sharp_drawing_with_noise_refutes_the_psf(rng, scene):
    sharp = rng.normal(scene(), 0.01)
    with pytest.warns(UserWarning, match="holds detail"):
        assert np.abs(deblur(sharp, psf.gaussian(11, 1.5)).x - sharp).max() < 1e-6


@pytest.mark.parametrize("kind", instruments.KINDS)
def test_captured_instruments_match_a_tuned_filter(reference, kind):
    reference("captured/survey.npz")  # It skips the test if the shots are missing.
    shot, truth = next(instruments.shots(kind))
    assert gain(instruments.denoised(shot), shot, truth) > peers_gain(shot, truth) - 1
