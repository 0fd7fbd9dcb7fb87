import itertools

import common
import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data

from invgd import deblur, deblur_blind, psf
from invgd.imaging.blind.kernel import Fit, KernelConvolution, fitted
from invgd.imaging.blind.plausibility import is_scattered
from invgd.imaging.blind.pyramid import impulse
from invgd.imaging.blind.scene import Scene
from invgd.noise.field import Field
from invgd.sampling.layout import Pixels

pytestmark = pytest.mark.slow
# A hook, which no flip or transposition maps to itself.
HOOK = np.zeros((9, 9))
HOOK[[1, 2, 3, 4, 5, 6, 6, 6, 5], [2, 2, 3, 3, 3, 4, 5, 6, 7]] = 1 / 9


def shaken(image, kernel=HOOK, sigma=1.0):
    blurred = fftconvolve(image, kernel, "valid")
    return blurred + np.random.default_rng(0).normal(0, sigma, blurred.shape)


def likeness(found, kernel):
    """The highest correlation over all shifts: one for the same kernel."""
    overlap = fftconvolve(found, kernel[::-1, ::-1]).max()
    return overlap / (np.linalg.norm(found) * np.linalg.norm(kernel))


def aligned_psnr(x, truth, psnr):
    """At the best shift, in quarters of a pixel: the data cannot tell where the kernel is."""
    inner = truth[12:-12, 12:-12]
    shifts = itertools.product(np.arange(-1.5, 1.6, 0.25), repeat=2)
    return max(psnr(ndimage.shift(x, shift)[8:-8, 8:-8], inner) for shift in shifts)


@pytest.fixture(scope="module")
def blurred(photo):
    image = shaken(photo)
    image.flags.writeable = False
    return image


@pytest.fixture(scope="module")
def found(blurred):
    return deblur_blind(blurred, psf_size=13)


def test_finds_the_kernel_the_right_way_round(found):
    assert likeness(found.psf, HOOK) > 0.8
    assert likeness(found.psf, HOOK[::-1, ::-1]) < 0.7


def test_restores_the_photograph(photo, blurred, found, psnr):
    assert aligned_psnr(found.x, photo, psnr) > aligned_psnr(blurred, photo, psnr) + 6


def test_kernel_is_a_centred_distribution(found):
    assert found.psf.shape == (13, 13)
    assert found.psf.min() >= 0
    assert found.psf.sum() == pytest.approx(1)
    assert (np.indices((13, 13)) * found.psf).sum(axis=(1, 2)) == pytest.approx([6, 6], abs=0.51)


def test_is_repeatable_and_ends_with_deblur(blurred, found):
    np.testing.assert_array_equal(deblur_blind(blurred, 13).x, found.x)
    np.testing.assert_allclose(deblur(blurred, found.psf, beta=found.beta).x, found.x, atol=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (257, -1e6)])
def test_ignores_scale_and_offset(blurred, found, scale, offset):
    result = deblur_blind(scale * blurred + offset, 13)
    np.testing.assert_allclose(result.psf, found.psf, atol=1e-4)
    np.testing.assert_allclose((result.x - offset) / scale, found.x, atol=0.5)


def test_recorded_shake(reference):
    kernel = reference("kernels/shake2.npy")
    result = deblur_blind(shaken(reference("images/cameraman.png"), kernel), 21)
    assert likeness(result.psf, kernel) > 0.85


def test_colour_integers_and_an_oblong_size():
    kernel, truth = psf.motion(9, 0), data.astronaut()[:300:2, 100:400:2]
    image = np.array([shaken(channel, kernel) for channel in np.moveaxis(truth, -1, 0)])
    result = deblur_blind(image.clip(0, 255).astype(np.uint8), (6, 14), channel_axis=0)
    assert (result.x.shape, result.x.dtype, result.psf.shape) == (image.shape, np.float32, (6, 14))
    assert likeness(result.psf, kernel) > 0.85


def test_masked_pixels_may_be_nan(blurred, rng):
    mask = rng.random(blurred.shape) > 0.02
    mask[90:110, 10:40] = False
    result = deblur_blind(np.where(mask, blurred, np.nan), 13, mask=mask)
    assert np.isfinite(result.x).all()
    assert likeness(result.psf, HOOK) > 0.75


def test_clipped_lights_do_not_mislead(photo):
    lit = photo.copy()
    lit[[20, 30, 100], [20, 105, 110]] = 30_000
    assert likeness(deblur_blind(np.minimum(shaken(lit), 255), 13).psf, HOOK) > 0.75


def test_sharp_image_is_left_alone(photo, psnr):
    result = deblur_blind(photo, 13)
    assert result.psf[6, 6] == 1
    assert psnr(result.x, photo) > 35


def test_soft_fur_is_not_taken_for_a_blur(psnr):
    cat = data.chelsea()[60:240, 120:340].mean(axis=-1)
    assert psnr(deblur_blind(cat, 11).x, cat) > 35


def test_a_defocused_background_is_not_taken_for_a_blur(psnr):
    page = data.text()[:, :300]
    with pytest.warns(UserWarning, match="found no blur"):
        assert psnr(deblur_blind(page, 25).x, page) > 38


def test_a_scattered_kernel_is_doubted():
    cat = common.grey(data.chelsea()[40:296, :256])
    with pytest.warns(UserWarning, match="is scattered"):
        deblur_blind(common.shaken(cat, common.random_shake(25, 3002), 1)[1], 29)


def test_specks_are_told_from_a_path_and_a_disk(rng):
    assert is_scattered(psf.disk(6) * (rng.random(psf.disk(6).shape) < 0.5))
    assert not any(map(is_scattered, (psf.disk(6), psf.motion(21, 30), impulse((9, 9)))))


def test_a_faint_trail_beside_a_peak_is_found(photo):
    kernel = np.zeros((15, 15))
    kernel[7, 3:14], kernel[6:9, 3] = 0.035, (0.1, 0.4, 0.1)
    found = deblur_blind(shaken(photo, kernel / kernel.sum()), 19).psf
    peak = np.unravel_index(found.argmax(), found.shape)[1]
    assert found[:, peak + 3 :].sum() == pytest.approx(0.28, abs=0.1)


def test_sharp_pattern_is_not_taken_for_a_blur(psnr):
    bricks = data.brick()[:320:2, :320:2]
    with pytest.warns(UserWarning, match="found no blur"):
        assert psnr(deblur_blind(bricks, 21).x, bricks) > 35


@pytest.mark.parametrize(
    "pattern",
    [np.zeros(64), np.arange(64.0), 100.0 * (np.arange(64) % 20 < 10)],
    ids=["flat", "ramp", "stripes"],
)
@pytest.mark.parametrize("sigma", [0, 2])
def test_no_usable_edges(pattern, sigma, rng):
    with pytest.warns(UserWarning, match="no usable edges"):
        result = deblur_blind(pattern + rng.normal(0, sigma, (64, 64)), 9)
    assert result.psf[4, 4] == 1


def test_large_photograph_is_cropped_to_its_edges(blurred, rng):
    canvas = rng.normal(blurred.mean(), 1, (900, 1200))
    canvas[:400, :400] += 100 * (np.arange(400) % 40 < 20)  # Strong, but in one direction.
    canvas[750:870, 1000:1120] = blurred
    scene = Scene.of(Pixels(canvas[None, None], None), (13, 13), Field(1.0), None)
    assert scene.values.shape == (400, 400)
    assert np.ptp(scene.values) / scene.noise == pytest.approx(np.ptp(blurred), rel=0.1)


def test_kernel_step_recovers_the_kernel_from_the_true_image(photo):
    sharp = photo.astype(np.float32)
    seen = fftconvolve(np.pad(sharp, 4, "wrap"), HOOK, "valid").astype(np.float32)
    kernel = fitted(impulse((9, 9)), sharp, seen, np.ones(seen.shape, bool), 0, Fit())
    np.testing.assert_allclose(kernel, HOOK, atol=0.015)


@pytest.mark.parametrize("grid", [(12, 10), (9, 15)])
def test_kernel_convolution_has_its_adjoint(grid, rng):
    operator = KernelConvolution((3, 4), grid, rng.random((grid[0], grid[1] // 2 + 1)))
    x, y = rng.normal(size=12), rng.normal(size=(operator.shape[0], 2)) @ [1, 1j]
    assert np.vdot(y, operator.matvec(x)).real == pytest.approx(x @ operator.rmatvec(y))


def test_callback_stops_and_progress_shows(blurred, capsys):
    result = deblur_blind(blurred, 11, beta=0.1, callback=lambda _: True, progress=True)
    assert (result.iterations, result.beta) == (1, pytest.approx(0.1))
    assert "kernel" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"psf_size": 0}, ValueError, "psf_size must be at least 1"),
        ({"psf_size": 9.5}, TypeError, "psf_size must be an integer"),
        ({"psf_size": (3, 3, 3)}, ValueError, "psf_size must be an integer or a pair"),
        ({"psf_size": 33}, ValueError, "psf_size must be at most half"),
        ({"image": np.zeros(64)}, ValueError, "image must have 2 axes"),
        ({"image": np.zeros((64, 64, 3))}, ValueError, "channel_axis"),
        ({"image": np.full((64, 64), np.nan)}, ValueError, "image must be finite"),
        ({"image": np.zeros((64, 64), complex)}, TypeError, "image must be an array of real"),
        ({"sigma": -1}, ValueError, "sigma"),
        ({"beta": "best"}, ValueError, "beta"),
        ({"method": "magic"}, ValueError, "method"),
        ({"saturation": "high"}, TypeError, "saturation"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
@pytest.mark.filterwarnings("error")  # The flat image would warn if the search had begun.
def test_bad_input_is_refused_before_the_search(options, error, message):
    with pytest.raises(error, match=message):
        deblur_blind(**{"image": np.zeros((64, 64)), "psf_size": 9, **options})


def test_dask_array_is_told_what_to_do():
    lazy = pytest.importorskip("dask.array").zeros((64, 64))
    with pytest.raises(TypeError, match="computed crop"):
        deblur_blind(lazy, 9)
