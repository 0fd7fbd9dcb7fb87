"""What holds for denoising and deblurring alike."""

import functools

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from invgd import Huber, Regularizer, deblur, denoise, psf
from invgd.operators import Gradient, Hessian
from invgd.solvers import GradientDescent

KERNEL = psf.motion(7, 30)
unblur = functools.partial(deblur, psf=KERNEL)
BOTH = pytest.mark.parametrize("recipe", [denoise, unblur], ids=["denoise", "deblur"])
METHODS = [
    *((denoise, method) for method in ("auto", "diffusion", "hybrid", "nonlocal")),
    *((unblur, method) for method in ("auto", "descent", "split", "nonlocal")),
]
EVERY_METHOD = pytest.mark.parametrize(("recipe", "method"), METHODS)


def degraded(recipe, truth):
    noise = np.random.default_rng(0).normal(size=truth.shape)
    if recipe is denoise:
        return truth + 20 * noise
    return (
        ndimage.convolve(truth, KERNEL.reshape(KERNEL.shape + (1,) * (truth.ndim - 2))) + 2 * noise
    )


@EVERY_METHOD
def test_restores_and_tells_how_to_repeat_it(recipe, method, photo, psnr):
    image = degraded(recipe, photo)
    image.flags.writeable = False
    result = recipe(image, method=method)
    assert (result.x.shape, result.x.dtype, result.converged) == (photo.shape, np.float64, True)
    assert psnr(result, photo) > psnr(image, photo) + 2
    assert (
        result.iterations
        == len(result.history["step"])
        == sum(s.iterations for s in result.stages.values())
    )
    chosen = {"sigma": result.sigma} | ({} if result.beta is None else {"beta": result.beta})
    assert_array_equal(recipe(image, method=method, **chosen).x, result.x)


@EVERY_METHOD
def test_colour_with_any_channel_axis(recipe, method, photo, psnr):
    truth = np.stack([photo, 0.8 * photo + 20, photo**2 / 255], axis=-1)[:64]
    image = degraded(recipe, truth).astype(np.float32)
    result = recipe(image, method=method, channel_axis=-1, sharpen=True)
    assert psnr(result, truth) > psnr(image, truth) + 1
    first = recipe(np.moveaxis(image, -1, 0), method=method, channel_axis=0, sharpen=True)
    assert_allclose(np.moveaxis(first.x, 0, -1), result.x, atol=1e-3)


@BOTH
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("f8", 1 / 255, 0),
        ("u2", 257, 0),
        ("f4", 1, 1e4),
        ("f8", 1, -1e9),
        ("f4", 1e-25, 0),
        ("f4", 1e25, 0),
    ],
)
def test_scale_and_offset_do_not_matter(recipe, photo, dtype, scale, offset):
    image = np.clip(degraded(recipe, photo), 0, 255).astype(np.uint8)
    expected = recipe(image)
    assert expected.x.dtype == np.float32
    result = recipe((image * float(scale) + offset).astype(dtype))
    assert np.std((result.x.astype(float) - offset) / scale - expected.x) < 0.1
    assert result.beta / scale == pytest.approx(expected.beta, rel=0.01)
    assert result.sigma / scale == pytest.approx(expected.sigma, rel=1e-3)


@BOTH
def test_larger_beta_smooths_more(recipe, photo):
    image = degraded(recipe, photo)
    beta, tv = recipe(image).beta, Regularizer(Gradient(photo.shape), Huber(1e-3))
    roughness = [
        tv.value(recipe(image, beta=beta * factor).x) for factor in (0.1, 0.5, 1, 3, 10, 100)
    ]
    assert roughness == sorted(roughness, reverse=True)


@BOTH
def test_discrepancy(recipe, photo):
    result = recipe(degraded(recipe, photo), beta="discrepancy")
    assert result.history["misfit"][-1] == pytest.approx(result.sigma, rel=0.03)


@BOTH
@pytest.mark.parametrize("colour", [False, True])
def test_masked_pixels_are_ignored_and_filled(recipe, photo, rng, psnr, colour):
    truth = np.stack([photo, photo**2 / 255], axis=-1) if colour else photo
    image, valid = degraded(recipe, truth), rng.random(truth.shape) > 0.05
    valid[5:12, 5:12] = False
    axis = -1 if colour else None
    result = recipe(np.where(valid, image, np.nan), mask=valid, channel_axis=axis)
    assert psnr(result, truth) > psnr(recipe(image, channel_axis=axis), truth) - 1
    assert_array_equal(recipe(np.ma.array(image, mask=~valid), channel_axis=axis).x, result.x)


@BOTH
@pytest.mark.parametrize(
    "operator", [Hessian((128, 128)), pylops.Gradient((128, 128), kind="forward")]
)
def test_a_users_regularizer(recipe, operator, photo, psnr):
    image = degraded(recipe, photo)
    result = recipe(image, regularizer=Regularizer(operator, Huber(2)))
    assert psnr(recipe(image), photo) - 2 < psnr(result, photo) != psnr(recipe(image), photo)


@BOTH
def test_a_users_solver_and_callback(recipe, photo):
    image, seen = degraded(recipe, photo), []
    result = recipe(image, solver=GradientDescent(tol=0, max_iter=3), callback=seen.append)
    assert result.iterations == len(seen) == 3
    assert_allclose(seen[-1].x, result.x)
    stopped = recipe(image, sharpen=True, callback=lambda so_far: True)
    assert (stopped.iterations, stopped.converged) == (1, False)


@EVERY_METHOD
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 40), (9, 9), (40, 33)], ids=str)
@pytest.mark.filterwarnings("ignore:GradientDescent stopped")  # On pure noise, rounding decides.
def test_tiny_and_flat_images(recipe, method, shape, rng):
    assert_allclose(recipe(np.full(shape, 7.0), method=method).x, 7, atol=1e-6)
    assert np.abs(recipe(rng.random(shape), method=method, sharpen=True).x).max() < 50


@BOTH
@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.full((9, 9), np.nan), {}, "image must be finite.*NaN.*mask"),
        (np.full((9, 9), np.inf), {}, "infinity"),
        (np.ones((0, 9)), {}, "image is empty"),
        (np.ones((9, 9), complex), {}, "real numbers"),
        (np.ones((9, 9, 3)), {}, "channel_axis"),
        (np.ones((2, 2, 2, 2, 2)), {}, "1 to 3 spatial axes"),
        (np.ones((9, 9)), {"channel_axis": 2}, "channel_axis"),
        (np.ones((9, 9)), {"beta": -1}, "beta"),
        (np.ones((9, 9)), {"sigma": -1}, "sigma"),
        (np.ones((9, 9)), {"method": "bm3d"}, "method"),
        (np.ones((9, 9)), {"mask": np.ones((3, 3))}, "mask has shape"),
        (np.ones((9, 9)), {"mask": np.zeros((9, 9))}, "mask is all zero"),
        (np.ones((9, 9)), {"spacing": (1, 1, 1)}, "spacing"),
        (np.ones((9, 9)), {"regularizer": Regularizer(Gradient((8, 8)), Huber())}, "shape"),
    ],
)
def test_bad_input(recipe, image, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        recipe(image, **options)
