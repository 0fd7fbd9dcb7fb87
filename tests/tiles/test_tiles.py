"""Tiled results against those of the whole image."""

import itertools

import numpy as np
import pytest
import scenes
from scipy import ndimage, signal
from skimage import data

import invgd
from invgd import Huber, Quadratic, Regularizer, psf
from invgd._kernels import threads
from invgd.operators import Gradient, Hessian, NonlocalGradient
from invgd.solvers import GradientDescent, NonlinearCG

da = pytest.importorskip("dask.array")
zarr = pytest.importorskip("zarr")


def noisy(truth, sigma):
    return np.random.default_rng(0).normal(truth, sigma).astype(np.float32)


def seam_error(tiled, whole):
    """The RMS difference within two pixels of a seam."""
    near = np.zeros(tiled.shape, bool)
    for axis, sizes in enumerate(tiled.chunks):
        for edge in itertools.accumulate(sizes[:-1]):
            np.moveaxis(near, axis, 0)[edge - 2 : edge + 2] = True
    assert near.any()
    return np.sqrt(np.mean((tiled.compute() - whole)[near] ** 2))


@pytest.fixture
def assert_matches(psnr):
    def compare(recipe, image, chunks, truth, *arguments, **options):
        whole = recipe(image, *arguments, **options).x
        tiled = recipe(da.from_array(image, chunks), *arguments, **options).x.persist()
        assert seam_error(tiled, whole) < 0.5
        assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.05)

    return compare


@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((128, 128), ((50, 31, 47), (100, 28)), {}),
        ((128, 128), 5, {}),
        ((128 * 128,), 1000, {}),
        ((64, 64, 4), (32, 32, 1), {"channel_axis": -1}),
        ((4, 64, 64), (3, 32, 32), {"channel_axis": 0}),
        ((4, 64, 64), (1, 32, 32), {"spacing": (2, 1, 1)}),
    ],
    ids=["uneven", "smaller than the overlap", "signal", "colour", "colour first", "volume"],
)
def test_default_denoising_equals_that_of_the_whole(photo, shape, chunks, options):
    image = noisy(photo.reshape(shape), 15)
    whole = invgd.denoise(image, **options)
    lazy = invgd.denoise(da.from_array(image, chunks), **options)
    assert lazy.x.npartitions > 1
    assert (lazy.sigma, lazy.beta) == pytest.approx((whole.sigma, whole.beta))
    np.testing.assert_allclose(lazy.x.compute(), whole.x, atol=0.01)


def test_a_volume_is_cut_along_every_axis():
    truth = 200 * ndimage.zoom(np.random.default_rng(1).random((6, 6, 6)), 10, order=0)
    image = noisy(truth, 15)
    lazy = invgd.denoise(da.from_array(image, 30), sigma=15, beta=8).x
    assert lazy.numblocks == (2, 2, 2)
    np.testing.assert_allclose(lazy.compute(), invgd.denoise(image, sigma=15, beta=8).x, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "diffusion"},
        {"method": "diffusion", "solver": GradientDescent("lsd", tol=0, max_iter=8)},
        {"method": "hybrid"},
        {"method": "nonlocal", "beta": 18},
        {"sharpen": True},
        {"regularizer": Regularizer(Gradient((128, 128)), Huber()), "beta": 10},
        {"regularizer": Regularizer(Hessian((128, 128)), Quadratic()), "beta": 20},
    ],
    ids=["diffusion", "lagged", "hybrid", "nonlocal", "sharpen", "adaptive", "quadratic"],
)
def test_tiles_make_no_choice_of_their_own(photo, assert_matches, options):
    truth = np.where(np.arange(128) < 70, photo, 100)  # Flat tiles would choose differently.
    assert_matches(invgd.denoise, noisy(truth, 15), 90, truth, **options)


def test_choices_from_a_sample_suit_the_whole_image(assert_matches):
    truth = np.tile(np.hstack([data.camera(), data.moon(), data.brick()]), (3, 1))[:1200]
    assert_matches(invgd.denoise, noisy(truth, 15), 512, truth, sharpen=True)


def test_deblurring_with_a_27_by_27_kernel(assert_matches):
    kernel = np.pad(psf.motion(13, 30), 20)
    kernel = signal.fftconvolve(kernel, psf.motion(17, 100), "same").clip(0)
    top, left = (np.array(kernel.shape) - 27) // 2
    kernel = kernel[top : top + 27, left : left + 27]
    scene = np.hstack([data.camera(), data.moon()])[60:260].astype(float)
    blurred = noisy(signal.fftconvolve(scene, kernel / kernel.sum(), "valid"), 2)
    assert_matches(invgd.deblur, blurred, (200, 450), scene[13:-13, 13:-13], kernel)


@pytest.mark.parametrize(
    ("boundary", "mode"), [("periodic", "wrap"), ("reflect", "reflect"), ("zero", "constant")]
)
def test_the_boundary_holds_at_the_edges_of_the_image_only(photo, boundary, mode):
    kernel = np.triu(np.ones((5, 6)))
    scene = np.tile(photo, (2, 2))[:210, :210]
    blurred = noisy(ndimage.convolve(scene, kernel / kernel.sum(), mode=mode), 1)
    close = NonlinearCG(tol=1e-4, preconditioner="fourier", stretch=True)
    options = {"boundary": boundary, "sigma": 1, "beta": 0.1, "solver": close}
    whole = invgd.deblur(blurred, kernel, **options).x
    tiled = invgd.deblur(da.from_array(blurred, 70), kernel, **options).x.persist()
    rim = np.pad(np.zeros((204, 204), bool), 3, constant_values=True)
    assert seam_error(tiled, whole) < 0.5
    assert np.sqrt(np.mean((tiled.compute() - whole)[rim] ** 2)) < 0.5


@pytest.mark.parametrize("method", ["descent", "split", "nonlocal"])
def test_other_methods_deblur_in_colour_without_seams(method):
    truth = data.astronaut()[:128:2, 64:448:2].astype(float)
    blurred = noisy(ndimage.convolve(truth, psf.disk(2)[..., None]), 2)
    options = {"method": method, "channel_axis": -1, "sigma": 2, "beta": 0.3}
    tiled = invgd.deblur(da.from_array(blurred, (64, 128, 1)), psf.disk(2), **options).x
    assert seam_error(tiled, invgd.deblur(blurred, psf.disk(2), **options).x) < 0.5


def test_a_tile_does_not_take_its_own_maximum_for_saturation():
    scene = np.full((64, 192), 20.0)
    scene[20:40, 20:40], scene[30:34, 150:154] = 100, 1500
    blurred = ndimage.convolve(scene, psf.disk(3)).round().clip(0, 255).astype(np.uint8)
    options = {"sigma": 0.5, "beta": 0.02}
    tiled = invgd.deblur(da.from_array(blurred, 64), psf.disk(3), **options).x.compute()
    assert tiled[22:38, 22:38].mean() == pytest.approx(100, abs=0.5)
    assert tiled[30:34, 150:154].mean() > 1000


@pytest.mark.parametrize("form", ["array", "dask", "masked array"])
def test_masked_pixels_are_filled_in(photo, form):
    truth = np.hstack([photo, photo[:, ::-1]])
    valid = np.ones(truth.shape, bool)
    valid[30:40, 80:92] = valid[70, :20] = False  # The last tile has no hole.
    image = np.where(valid, noisy(truth, 10), np.nan)
    lazy, mask = da.from_array(image, (128, 86)), valid
    if form == "dask":
        mask = da.from_array(valid, 50)
    elif form == "masked array":
        lazy, mask = da.ma.masked_invalid(lazy), None
    whole = invgd.denoise(image, mask=valid, beta=7).x
    assert seam_error(invgd.denoise(lazy, mask=mask, beta=7).x, whole) < 0.5


def test_a_tile_with_no_valid_pixel_takes_the_mean(photo):
    image = np.pad(noisy(photo[:32], 5), ((0, 0), (0, 256)), constant_values=np.nan)
    x = invgd.denoise(da.from_array(image, 128), mask=np.isfinite(image), beta=3).x
    np.testing.assert_allclose(x[:, 256:].compute(), np.nanmean(image), rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "diffusion", "hybrid"])
def test_a_constant_image_stays_constant(method):
    x = invgd.denoise(da.full((64, 64), 7.0, chunks=32), method=method, sharpen=True).x
    np.testing.assert_allclose(x.compute(), 7)


@pytest.mark.parametrize(("given", "expected"), [("uint8", "float32"), ("float64", "float64")])
def test_the_result_keeps_its_precision_and_the_input_its_values(photo, given, expected):
    image = noisy(photo, 5).clip(0, 255).astype(given)
    lazy = da.from_array(image, 64).persist()
    x = invgd.denoise(lazy).x
    assert x.dtype == x.compute().dtype == expected
    np.testing.assert_array_equal(lazy.compute(), image)


@pytest.mark.slow
def test_a_huge_image_is_only_sampled():
    image = da.tile(da.from_array(noisy(np.full((2000, 2000), 100), 5), -1), (20, 20))
    result = invgd.denoise(image, beta=4)
    assert result.sigma == pytest.approx(5, rel=0.03)
    assert "40000×40000" in repr(result)
    assert result.x[20_000:20_100, :100].std().compute() < 2


def test_tiles_of_a_zarr_array_share_no_task(photo):
    """Which is what keeps memory flat."""
    image = noisy(photo, 15)
    stored = zarr.create_array({}, data=image, chunks=(32, 32))
    x = invgd.denoise(da.from_zarr(stored)).x
    assert len(x.__dask_optimize__(x.dask, x.__dask_keys__())) <= 2 * x.npartitions
    np.testing.assert_allclose(x.compute(), invgd.denoise(image).x, atol=1e-2)


@pytest.mark.parametrize(("workers", "expected"), [(None, 1), (3, 3)])
def test_a_tile_takes_one_thread_unless_told(photo, workers, expected):
    class Observed(Quadratic):
        def weight(self, s):
            self.seen.add(threads.workers())
            return super().weight(s)

    penalty = Observed()
    seen = penalty.seen = set()
    regularizer = Regularizer(Gradient(photo.shape), penalty)
    x = invgd.denoise(da.from_array(photo, 64), regularizer=regularizer, beta=1, workers=workers).x
    seen.clear()
    x.compute()
    assert seen == {expected}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callback": print}, "callback"),
        ({"progress": True}, "ProgressBar"),
        ({"solver": NonlinearCG(preconditioner=np.eye(256))}, "preconditioner must be a name"),
        ({"regularizer": Regularizer(NonlocalGradient(np.eye(16)), Huber())}, "cut into tiles"),
    ],
)
def test_an_option_that_tiles_cannot_honour_is_refused(photo, options, message):
    with pytest.raises(ValueError, match=message):
        invgd.denoise(da.from_array(photo[:16, :16], 8), beta=1, **options)


def test_a_flow_that_tiles_cannot_repeat_is_refused(photo):
    with pytest.raises(ValueError, match="same steps"):
        invgd.denoise(da.from_array(photo, 64), method="diffusion", solver=NonlinearCG())


def test_nan_outside_the_sample_is_reported_with_its_tile(rng):
    image = rng.normal(size=(1024, 1024))
    image[-1, -1] = np.nan
    x = invgd.denoise(da.from_array(image, 512), beta=1).x
    with pytest.raises(ValueError, match=r"image\[\d+:1024, \d+:1024\] must be finite"):
        x.compute()


@pytest.mark.parametrize(("scene", "camera"), [("cells", "photons"), ("beads", "resized")])
def test_tiles_see_the_noise_and_defects_of_the_whole(scene, camera):
    image = scenes.spoilt(scene, camera, "hot pixels", None, seed=0, side=420)[0]
    whole, lazy = invgd.denoise(image), invgd.denoise(da.from_array(image, 210))
    assert lazy.x.npartitions == 4
    assert str(whole.noise).startswith(str(lazy.noise))
    assert np.abs(lazy.x.compute() - whole.x).max() < 0.02 * whole.sigma


def test_tiles_keep_one_dark_level():
    image, kernel, *_ = scenes.spoilt("cells", "photons", None, 0.0, seed=0, side=300)
    whole, lazy = invgd.deblur(image, kernel), invgd.deblur(da.from_array(image, 150), kernel)
    assert seam_error(lazy.x.persist(), whole.x) < 0.2 * whole.sigma


def test_a_very_large_picture_in_memory_is_deblurred_in_tiles(photo, psnr, rng, monkeypatch):
    kernel, truth = invgd.psf.gaussian(5, 1), np.tile(photo, (1, 2))
    image = rng.normal(ndimage.convolve(truth, kernel), 2).astype(np.float32)
    whole = invgd.deblur(image, kernel)
    for name, value in {"_LARGE": 100, "_LONGEST_SIDE": 128, "_MOST_OVERLAP": 1}.items():
        monkeypatch.setattr(f"invgd.tiles.in_memory.{name}", value)
    tiled = invgd.deblur(image, kernel)
    assert 0 < np.std(tiled.x - whole.x) < 0.5
    assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.05)
    assert (tiled.beta, tiled.converged, list(tiled.stages)) == (whole.beta, True, ["deblur"])
    assert tiled.iterations == len(tiled.history["misfit"]) > 0
