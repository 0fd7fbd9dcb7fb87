import numpy as np
import pytest
from skimage import data
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from invgd import denoise


def tuned_tv(psnr, noisy, truth, sigma, **options):
    weights = sigma * np.geomspace(0.3, 1.3, 12)
    return max(psnr(denoise_tv_chambolle(noisy, weight, **options), truth) for weight in weights)


@pytest.mark.parametrize("sigma", [5, 15, 25, 50])
def test_default_matches_tuned_total_variation(photo, rng, psnr, sigma):
    noisy = photo + rng.normal(0, sigma, photo.shape)
    assert psnr(denoise(noisy), photo) > tuned_tv(psnr, noisy, photo, sigma) - 0.15


def test_nonlocal_is_better_still(photo, rng, psnr):
    noisy = photo + rng.normal(0, 25, photo.shape)
    ours = psnr(denoise(noisy, method="nonlocal"), photo)
    assert ours > tuned_tv(psnr, noisy, photo, 25) + 0.7
    assert ours > psnr(denoise_nl_means(noisy, 5, 6, 15, sigma=25), photo)


def test_coupled_colour_beats_separate_channels(rng, psnr):
    truth = data.astronaut()[:160, 140:300].astype(float)
    noisy = truth + rng.normal(0, 25, truth.shape)
    peer = tuned_tv(psnr, noisy, truth, 25, channel_axis=-1)
    assert psnr(denoise(noisy, channel_axis=-1), truth) > peer + 1


def test_grey_saved_as_colour_is_denoised_as_grey(photo, rng, psnr):
    noisy = photo + rng.normal(0, 20, photo.shape)
    colour = denoise(np.dstack([noisy] * 3), channel_axis=-1).x
    assert psnr(colour[..., 1], photo) > psnr(denoise(noisy), photo) - 0.3


def test_clean_images_come_back(psnr):
    assert psnr(denoise(data.camera()), data.camera()) > 50
    np.testing.assert_allclose(
        denoise(data.shepp_logan_phantom()), data.shepp_logan_phantom(), atol=1e-12
    )


@pytest.mark.parametrize("method", ["auto", "nonlocal"])
@pytest.mark.parametrize("shape", [(30,), (4, 4, 4)], ids=str)
def test_signals_and_volumes(rng, psnr, shape, method):
    truth = np.kron(rng.uniform(0, 255, shape), np.ones((60,) if len(shape) == 1 else (8, 8, 8)))
    noisy = truth + rng.normal(0, 15, truth.shape)
    assert psnr(denoise(noisy, method=method), truth) > psnr(noisy, truth) + 5


def test_spacing_loosens_the_tie_between_distant_planes(photo, rng, psnr):
    planes = np.stack([np.rot90(photo, turns) for turns in range(4)])
    noisy = planes + rng.normal(0, 20, planes.shape)
    apart = denoise(noisy, spacing=(20, 1, 1))
    assert psnr(apart, planes) > psnr(denoise(noisy), planes) + 1
    np.testing.assert_allclose(denoise(noisy, spacing=(2, 0.1, 0.1)), apart)


def test_hybrid_is_the_papers_scheme(reference, rng):
    noisy = reference("images/cameraman.png") + rng.normal(0, 20, (256, 256))
    result = denoise(noisy, method="hybrid", sharpen=True)
    assert [stage.iterations for stage in result.stages.values()][1:] == [3, 10]
    assert result.beta / 256 == pytest.approx(0.15, rel=0.1)
    assert np.std(result.stages["irls"].x - noisy) == pytest.approx(22.67, rel=0.03)


@pytest.mark.parametrize("options", [{"beta": 3}, {"mask": np.eye(9)}])
def test_diffusion_refuses_what_it_cannot_honour(options):
    with pytest.raises(ValueError, match="method='diffusion'"):
        denoise(np.ones((9, 9)), method="diffusion", **options)


def test_nonlocal_works_on_an_image_that_is_large_enough_to_be_sampled(photo, rng, psnr):
    truth = np.tile(photo, (3, 3))
    noisy = rng.normal(truth, 25).astype(np.float32)
    assert psnr(denoise(noisy, method="nonlocal"), truth) > psnr(denoise(noisy), truth) + 0.3
