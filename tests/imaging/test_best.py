import dask.array as da
import numpy as np
import pyproximal
import pytest
from common import random_shake, shaken
from scenes import photon_stack, spoilt
from scipy import ndimage

from invgd import Denoiser, deblur, deblur_blind, denoise

pytestmark = pytest.mark.slow


@pytest.fixture
def noisy(photo, rng):
    return (photo + rng.normal(0, 20, photo.shape)).astype(np.float32)


def test_denoising_gains_repeats_itself_and_follows_beta(noisy, photo, psnr):
    result = denoise(noisy, method="best")
    assert list(result.stages) == ["denoise", "patches"]
    assert psnr(result, photo) > psnr(denoise(noisy), photo) + 0.8
    again, stronger = (
        denoise(noisy, method="best", beta=factor * result.beta, sigma=result.sigma).x
        for factor in (1, 2)
    )
    assert again == pytest.approx(result.x, abs=1e-3)
    assert np.std(stronger - noisy) > 1.05 * np.std(result.x - noisy)
    assert np.array_equal(denoise(noisy, regularizer=Denoiser()).x, result.x)
    assert denoise(noisy, method="best", beta=0).x == pytest.approx(noisy, abs=1e-3)


@pytest.mark.parametrize(("scene", "camera"), [("cells", "photons"), ("photograph", "resized")])
def test_denoising_gains_on_other_noise(scene, camera, psnr):
    image, _, truth, _ = spoilt(scene, camera, None, None, seed=7)
    assert psnr(denoise(image, method="best"), truth) > psnr(denoise(image), truth) + 0.4


def test_a_smooth_volume_keeps_the_default_where_patches_would_lose(psnr, rng):
    truth = ndimage.gaussian_filter(rng.normal(0, 2000, (24, 36, 36)), 4)
    noisy = (truth + rng.normal(0, 30, truth.shape)).astype(np.float32)
    result = denoise(noisy, method="best")
    assert psnr(result, truth) > psnr(result.stages["denoise"], truth) - 0.1


def test_patches_fill_holes(photo, psnr, rng):
    truth, mask = photo[16:80, 16:80].astype(np.float32), rng.random((64, 64)) < 0.4
    result = denoise(np.where(mask, truth, np.nan), mask=mask, sigma=1, method="best")
    assert psnr(result, truth) > psnr(result.stages["denoise"], truth) + 1


def test_deblurring_gains_and_repeats_itself(photo, psnr):
    kernel = random_shake(11, 1)
    truth, image = shaken(photo[:106, :106], kernel, 3)
    result = deblur(image, kernel, method="best")
    assert psnr(result, truth) > psnr(deblur(image, kernel), truth) + 0.1
    again = deblur(image, kernel, method="best", beta=result.beta, sigma=result.sigma)
    assert again.x == pytest.approx(result.x, abs=0.05)
    assert "patches" in deblur_blind(image, 13, method="best").stages


def test_a_users_denoiser_sees_the_image_in_its_own_layout_and_units(noisy):
    colour, seen = 1e9 * np.stack([noisy, noisy.T], axis=-1)[:40, :50], []

    def halved(image, sigma):
        seen.append((image, sigma))
        return image / 2

    result = denoise(
        colour, channel_axis=-1, sigma=2e10, noise="white", regularizer=Denoiser(halved)
    )
    assert seen == [(pytest.approx(colour, abs=1e6), pytest.approx(2e10))]
    assert result.x == pytest.approx(colour / 2, abs=1e6)
    with pytest.raises(ValueError, match="state a Problem"):
        denoise(noisy, regularizer=pyproximal.L1())


@pytest.mark.parametrize("kind", ["photon stack", "cosmic ray"])
def test_a_users_denoiser_is_called_whatever_the_data(kind):
    if kind == "photon stack":
        _, image, kernel = photon_stack("beads", (16, 40, 40), 50, 0)
    else:
        image, kernel, *_ = spoilt("text", "photons", "cosmic rays", 0.0, 103)
    shapes = set()

    def smoothed(x, sigma):
        shapes.add(x.ndim)
        return ndimage.gaussian_filter(x, 0.5)

    deblur(image, kernel, regularizer=Denoiser(smoothed))
    assert shapes == {image.ndim}


def test_tiles_repeat_the_whole(photo, rng):
    wide = np.tile(photo[:90], 4) + rng.normal(0, 20, (90, 512)).astype(np.float32)
    lazy = denoise(da.from_array(wide, (90, 250)), method="best").x
    assert lazy.numblocks[1] > 1
    assert np.abs(lazy.compute() - denoise(wide, method="best").x).mean() < 0.1
