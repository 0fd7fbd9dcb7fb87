"""The recipes on data as cameras, microscopes and telescopes give them."""

import os
import warnings
from pathlib import Path

import harm
import numpy as np
import pytest
import scenes
from captured import denoising_scores
from common import grey, random_shake, shaken
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

from invgd import Noise, deblur, denoise, psf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KERNEL = psf.gaussian(15, 2)


def gain(result, image, truth, where=...):
    """In dB, over the input."""
    before, after = (np.mean((np.asarray(x) - truth)[where] ** 2) for x in (image, result))
    return 10 * np.log10(before / after)


@pytest.fixture
def blocks(rng):
    truth = ndimage.gaussian_filter(
        np.kron(rng.uniform(100, 1100, (12, 12)), np.ones((12, 12))), 0.6
    )
    return truth, rng.normal(ndimage.convolve(truth, KERNEL), 5)


@pytest.fixture
def stars(rng):
    truth = np.zeros((160, 160))
    truth[tuple(rng.integers(10, 150, (2, 25)))] = 10 ** rng.uniform(2.5, 6, 25)
    truth = ndimage.gaussian_filter(truth, 0.7) + 100
    return truth, rng.normal(ndimage.convolve(truth, KERNEL), 10)


@pytest.mark.parametrize("case", list(harm.cases())[::5], ids=lambda case: "-".join(map(str, case)))
@pytest.mark.slow
def test_a_slice_of_the_benchmark_does_no_harm(case):
    image, kernel, truth, good = scenes.spoilt(*case, seed=0, side=128)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fine texture and correlated noise")
        if case.psf_error:
            warnings.filterwarnings("ignore", "the brightest lights are narrower than the PSF")
            warnings.filterwarnings("ignore", "the result misses the data")
        result = denoise(image) if kernel is None else deblur(image, kernel)
    assert gain(result, image, truth, good) > 0


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("cc", 36.3),
        pytest.param("polyu", 38.8, marks=pytest.mark.slow),
        ("fmd", 33.3),
        ("w2s", 34.3),
    ],
)
@pytest.mark.slow
def test_captured_noise(reference, name, least):
    folder = Path(os.environ["INVGD_DATA"], "captured", name)
    if not folder.is_dir():
        pytest.skip("needs captured shots in INVGD_DATA")
    warnings.filterwarnings("ignore", "fine texture and correlated noise")
    assert denoising_scores(folder, lambda y, axis: denoise(y, channel_axis=axis).x).mean() > least


@pytest.mark.parametrize("camera", ["photons", "few photons", "resized", "registered"])
def test_denoising_gains_by_measuring_the_noise(rng, camera):
    truth = scenes.cells(rng, 192)
    image = scenes.CAMERAS[camera](rng, truth, 12)
    assert gain(denoise(image), denoise(image, noise="white"), truth) > 1.5


def test_a_smooth_image_gets_a_smoother_prior(rng):
    truth = scenes.smooth(rng, 160)
    image = rng.normal(truth, 10)
    assert gain(denoise(image), denoise(image, noise="white"), truth) > 1.5


def test_photon_noise_is_deblurred_above_the_dark_level(rng):
    truth = scenes.cells(rng, 128) + 100
    image = rng.normal(rng.poisson(ndimage.convolve(truth - 100, KERNEL)) + 100, 1.5).round()
    result = deblur(image.astype(np.uint16), KERNEL)
    assert gain(result, image, truth) > 4
    assert result.x.min() > 100


def test_bright_stars_leave_the_sky_quiet_and_keep_their_flux(stars):
    truth, image = stars
    x, sky = deblur(image, KERNEL).x, ndimage.convolve(truth, KERNEL) < 101
    assert np.std((x - truth)[sky]) < 5
    assert x.min() > 95
    assert x.max() > 2 * image.max()
    assert (x - 100).sum() == pytest.approx((image - 100).sum(), rel=0.01)
    assert deblur(image, KERNEL, bounds=None).x.min() < 50


def test_a_faint_galaxy_among_stars_is_not_broken_into_specks(rng):
    stars, galaxy, kernel = np.zeros((160, 160)), np.zeros((160, 160)), psf.gaussian(9, 1.1)
    stars[[20, 30, 130, 140], [25, 120, 40, 135]], galaxy[80, 80] = (3e3, 5e3, 1e4, 3e4), 1500
    galaxy = ndimage.gaussian_filter(galaxy, 2.5)
    truth = 100 + galaxy + ndimage.gaussian_filter(stars, 0.6)
    x = deblur(rng.normal(ndimage.convolve(truth, kernel), 10), kernel).x
    assert np.std((x - truth)[galaxy > 1]) < 5


def test_bounds_by_hand(blocks):
    truth, image = blocks
    x = deblur(image, KERNEL, bounds=(truth.min(), truth.max()), sharpen=True).x
    assert truth.min() <= x.min() < x.max() <= truth.max()
    with pytest.warns(UserWarning, match="misses the data.*bounds"):
        deblur(image, KERNEL, bounds=(0, 1))


@pytest.mark.parametrize(
    "blur",
    [None, pytest.param(psf.gaussian(11, 1.5), marks=pytest.mark.slow)],
    ids=["denoise", "deblur"],
)
def test_a_few_beads_in_a_large_frame_survive(rng, blur):
    truth, at = np.zeros((800, 800)), ([150, 420, 700], [620, 300, 230])
    truth[at] = 3000
    truth = ndimage.gaussian_filter(truth, 1)
    if blur is None:
        x = denoise(rng.normal(truth, 30)).x
    else:
        x = deblur(rng.normal(ndimage.convolve(truth, blur), 3), blur).x
    assert x[at].mean() > (0.88 if blur is None else 0.7) * truth[at].mean()
    assert x[500:600, 400:700].std() < 1.5


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[30, 30], 4095),
        (np.s_[30, 30], 1e7),
        (np.s_[:, 40], 0),
        (np.s_[:, 40], 3000),
        (np.s_[:, :25], 0),
        ((np.arange(20, 28), np.arange(40, 48)), 4095),
    ],
    ids=["hot", "very hot", "dead column", "hot column", "strip", "cosmic ray"],
)
def test_a_defect_neither_sways_beta_nor_rings(blocks, where, value):
    truth, clean = blocks
    image, far = clean.copy(), np.s_[:, 60:]
    image[where] = value
    result, expected = deblur(image, KERNEL), deblur(clean, KERNEL)
    assert result.beta == pytest.approx(expected.beta, rel=0.35)
    assert result.sigma == pytest.approx(expected.sigma, rel=0.05)
    assert gain(result, expected, truth, far) > -0.5
    assert gain(result, clean, truth, image == clean) > 4


def test_a_background_of_zeros_stays_and_the_rest_is_denoised(rng, photo):
    inside = np.hypot(*np.ogrid[-64:64, -64:64]) < 48
    image = np.where(inside, rng.normal(photo + 50, 10), 0)
    result = denoise(image)
    assert not result.x[~inside].any()
    assert gain(result, image, photo + 50, inside) > 2


@pytest.mark.parametrize("scene", ["cells", "beads", "smooth"])
@pytest.mark.parametrize("psf_error", [None, 0.0], ids=["denoise", "deblur"])
@pytest.mark.slow
def test_what_was_chosen_can_be_passed_back(scene, psf_error):
    image, kernel, *_ = scenes.spoilt(scene, "registered", "hot pixels", psf_error, 0, side=128)
    recipe, arguments = (denoise, [image]) if kernel is None else (deblur, [image, kernel])
    result = recipe(*arguments)
    assert_array_equal(recipe(*arguments, beta=result.beta, sigma=result.sigma).x, result.x)
    assert_allclose(recipe(*arguments, noise=result.noise).x, result.x, atol=1e-3)


def test_a_flat_frame_gives_the_noise_for_a_picture_that_hides_it(rng):
    truth = data.gravel()[:256, :256]
    flat, error = (10 * ndimage.gaussian_filter(rng.normal(0, 4, truth.shape), 0.9) for _ in "ab")
    image = truth + error
    assert gain(denoise(image, noise=Noise.measure(flat)), denoise(image), truth) > 0.3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": "pink"}, "noise"),
        ({"noise": 5}, "give a level as sigma"),
        ({"bounds": "dark"}, "bounds must be"),
        ({"bounds": (1, 0)}, "low ≤ high"),
        ({"bounds": (np.nan, None)}, "bounds"),
    ],
)
def test_bad_options(blocks, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        deblur(blocks[1], KERNEL, **options)


def test_noise_of_other_channels_is_refused(rng):
    colour = Noise.measure(rng.normal(0, [1, 5, 20], (64, 64, 3)), channel_axis=-1)
    with pytest.raises(ValueError, match="3 channels, but image has 1"):
        denoise(np.ones((64, 64)), noise=colour)


def test_a_short_signal_is_left_alone(rng):
    signal = rng.normal(100 * np.sin(np.arange(25) / 2), 2)
    with pytest.warns(UserWarning, match="too few"):
        assert_allclose(denoise(signal).x, signal)


def test_a_sigma_in_the_wrong_units_does_not_flatten_the_image(rng, photo):
    image = rng.normal(photo, 10) / 255
    with pytest.warns(UserWarning, match="limit of its search.*units of sigma"):
        assert gain(denoise(image, sigma=10), image, photo / 255) > 1


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (np.ones((1, 1)), psf.disk(5)),
        (psf.motion(15, 0), psf.motion(15, 90)),
        (psf.gaussian(15, 1.5), psf.gaussian(25, 2.2)),
        (psf.gaussian(15, 1.5), psf.gaussian(25, 3)),
    ],
    ids=["sharp", "turned", "too wide", "twice as wide"],
)
def test_a_wrong_psf_is_named_and_does_no_harm(rng, photo, true, given):
    image = rng.normal(ndimage.convolve(photo, true), 1.5)
    with pytest.warns(UserWarning, match="not deblurred"):
        assert gain(deblur(image, given), image, photo) > -1e-6
    assert gain(deblur(image, given, beta=0.1), image, photo) < -0.5


@pytest.mark.parametrize(
    ("scene", "camera", "seed"), [("smooth", "jpeg", 102), ("text", "photons", 103)]
)
def test_a_cosmic_ray_along_the_blur_does_not_ring(scene, camera, seed):
    image, kernel, truth, good = scenes.spoilt(scene, camera, "cosmic rays", 0.0, seed)
    assert gain(deblur(image, kernel), image, truth, good) > 3


def test_a_cosmic_ray_along_the_blur_is_not_sharpened_on_a_dark_ground(rng):
    truth, kernel = scenes.cells(rng, 128), psf.motion(11, 45)
    image, ray = scenes.photons(rng, ndimage.convolve(truth, kernel), 3), np.zeros(truth.shape)
    ray[60 - np.arange(9), 60 + np.arange(9)] = rng.uniform(400, 3000, 9)
    with pytest.warns(UserWarning, match="misses the data"):
        result = deblur(image + ray, kernel)
    assert result.x.max() < 0.4 * ray.sum()  # Taken for a star, it would shrink to one pixel.
    assert gain(result, image, truth, ray == 0) > 3


@pytest.mark.parametrize("too_wide", [1.15, 1.3])
def test_a_psf_wider_than_the_stars_is_narrowed(stars, too_wide):
    truth, image = stars
    with pytest.warns(UserWarning, match="narrower than the PSF"):
        result = deblur(image, psf.gaussian(21, 2 * too_wide))
    assert result.psf.max() == pytest.approx(KERNEL.max(), rel=0.1)
    assert gain(result, image, truth) > 6


def test_straight_edges_across_a_straight_shake_do_not_refute_it():
    kernel = random_shake(13, 3003)
    truth, image = shaken(grey(data.coffee()[:256, 20:276]), kernel, 1)
    assert gain(deblur(image, kernel), image, truth) > 8


def test_print_in_registered_noise_gets_a_small_beta():
    image, kernel, truth, _ = scenes.spoilt("text", "registered", None, 0.0, 9)
    assert gain(deblur(image, kernel), image, truth) > 6


def test_a_smooth_scene_in_correlated_noise_is_smoothed_enough():
    image, kernel, truth, _ = scenes.spoilt("smooth", "resized", None, 0.1, 5)
    assert gain(deblur(image, kernel), image, truth) > 7


def test_a_real_light_that_the_psf_does_not_fit_is_kept(rng, photo):
    truth = photo.astype(float)
    truth[60, 60] = 30_000
    image = rng.normal(ndimage.convolve(truth, psf.motion(9, 0)), 2)
    result = deblur(image, psf.motion(10, 0), beta=0.2).x
    assert result[50:70, 50:70].sum() == pytest.approx(truth[50:70, 50:70].sum(), rel=0.1)
    assert result.min() > -400


def test_hot_pixels_do_not_set_the_noise_where_jpeg_leaves_few_patches():
    image, kernel, truth, good = scenes.spoilt("stars", "jpeg", "hot pixels", 0.1, 102)
    result = deblur(image, kernel)
    assert result.sigma < 2
    assert gain(result, image, truth, good) > 0


def test_noise_that_jpeg_has_smoothed_is_not_amplified():
    image, kernel, truth, good = scenes.spoilt("smooth", "jpeg", "cosmic rays", 0.0, 104)
    assert gain(deblur(image, kernel), image, truth, good) > 2


def test_noise_is_not_amplified_inside_cells():
    image, kernel, truth, good = scenes.spoilt("cells", "registered", "zero strip", 0.0, 104)
    assert gain(deblur(image, kernel), image, truth, good) > 4


def test_cosmic_rays_are_found_on_a_ground_that_is_noisier_than_the_light():
    image, kernel, truth, good = scenes.spoilt("cells", "tone curve", "cosmic rays", 0.1, 101)
    result = deblur(image, kernel)
    assert result.x.max() < 400
    assert gain(result, image, truth, good) > 1


def test_letters_taken_for_noise_are_not_flattened():
    image, kernel, truth, _ = scenes.spoilt("text", "tone curve", None, 0.1, 100)
    assert gain(deblur(image, kernel), image, truth) > 0.1
    image, kernel, truth, _ = scenes.spoilt("text", "resized", None, 0.1, 100)
    assert gain(deblur(image, kernel), image, truth) > 1


@pytest.mark.parametrize("name", ["camera", "grass", "page", "shepp_logan_phantom", "horse"])
def test_clean_images_raise_no_warning(name):
    image = getattr(data, name)()[:190, :250].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.std(denoise(image).x - image) < 0.03 * np.ptp(image)
        blurred = ndimage.convolve(image, psf.disk(2))
        assert gain(deblur(blurred, psf.disk(2)), blurred, image) > 3


@pytest.mark.parametrize(
    ("flawed", "cause"),
    [
        (3000 * KERNEL / KERNEL.max() + 100, "background level"),
        (np.fft.ifftshift(KERNEL), "corner"),
    ],
    ids=["offset", "corner"],
)
def test_a_flawed_psf_is_corrected(blocks, flawed, cause):
    truth, image = blocks
    with pytest.warns(UserWarning, match=cause):
        assert gain(deblur(image, flawed), deblur(image, KERNEL), truth) > -0.3
    assert_allclose(deblur(image, flawed, beta=1, check_psf=False).psf, flawed / flawed.sum())


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [(psf.gaussian(14, 2), "half a pixel"), (np.pad(KERNEL, ((6, 0), (0, 0))), "off centre")],
    ids=["even", "shifted"],
)
def test_a_psf_that_shifts_the_result_is_named(blocks, kernel, cause):
    with pytest.warns(UserWarning, match=cause):
        deblur(blocks[1], kernel, beta=1)
