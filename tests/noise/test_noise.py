"""`Noise.measure` against noise of a known kind."""

import pickle

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from skimage import data
from threadpoolctl import threadpool_info, threadpool_limits

from invgd import Noise, estimate_noise, psf
from invgd.noise.curve import Curve
from invgd.noise.defects import DefectRule
from invgd.noise.field import Field
from invgd.sampling.layout import Pixels


def shading(rng, shape, width=6):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return ((field - field.min()) / np.ptp(field)) ** 2


@pytest.mark.parametrize("shape", [(40_000,), (256, 256), (30, 60, 60)], ids=str)
@pytest.mark.parametrize(("photons", "gain", "offset", "read"), [(8, 20, 0, 0), (400, 2.5, 100, 3)])
def test_finds_the_gain_of_photon_noise(rng, shape, photons, gain, offset, read):
    counts = photons * (0.05 + shading(rng, shape, 40 if len(shape) == 1 else 6))
    image = rng.normal(gain * rng.poisson(counts) + offset, read)
    noise = Noise.measure(image)
    assert noise.as_dict()["gain"] == pytest.approx(gain, rel=0.15)
    assert noise.sigma == pytest.approx(np.std(image - gain * counts), rel=0.08)
    true = gain**2 * counts.mean() + read**2
    assert noise.variance(gain * counts.mean() + offset) == pytest.approx(true, rel=0.15)
    assert "photons" in repr(noise)
    assert noise.defect_count == 0


def test_follows_speckle_and_clipping(rng):
    truth = 10 + 240 * shading(rng, (256, 256), 12)
    speckled = Noise.measure(truth * rng.gamma(16, 1 / 16, truth.shape))
    assert_allclose(speckled.variance([40, 120]), [100, 900], rtol=0.25)
    ramp = np.tile(np.linspace(-20, 275, 300), (300, 1))
    clipped = Noise.measure(rng.normal(ramp, 25).clip(0, 255))
    assert clipped.variance(128) == pytest.approx(625, rel=0.15)
    assert clipped.variance(10) < 400


@pytest.mark.parametrize("width", [0.5, 0.8, (0, 1.0)], ids=str)
@pytest.mark.parametrize("scene", ["flat", "photograph"])
def test_finds_the_correlation_of_neighbours(rng, width, scene):
    error = ndimage.gaussian_filter(rng.normal(size=(512, 512)), width)
    error *= 8 / error.std()
    noise = Noise.measure(error + (100 if scene == "flat" else data.camera()))
    true = np.corrcoef(error[:, 1:].ravel(), error[:, :-1].ravel())[0, 1]
    assert noise.as_dict()["neighbour_correlation"] == pytest.approx(true, abs=0.08)
    assert noise.sigma == pytest.approx(8, rel=0.08 if scene == "flat" else 0.25)


def test_finds_correlation_within_the_planes_of_a_stack(rng):
    error = ndimage.gaussian_filter(rng.normal(size=(20, 70, 70)), (0, 0.8, 0.8))
    noise = Noise.measure(50 + 5 * error / error.std())
    assert noise.sigma == pytest.approx(5, rel=0.1)
    drawn = noise.field.draw(np.zeros((1, 1, 20, 70, 70)))[0, 0]
    assert abs(np.mean(drawn[1:] * drawn[:-1])) < 0.1 < 0.45 < np.mean(drawn[:, 1:] * drawn[:, :-1])


def test_finds_the_correlation_of_colours(rng):
    error = 6 * rng.normal(size=(256, 256, 1)) + 4 * rng.normal(size=(256, 256, 3))
    noise = Noise.measure(data.astronaut()[::2, ::2] + error, channel_axis=-1)
    assert noise.as_dict()["colour_correlation"] == pytest.approx(36 / 52, abs=0.1)
    drawn = noise.field.draw(np.zeros((3, 1, 200, 200))).reshape(3, -1)
    assert np.corrcoef(drawn)[0, 1] == pytest.approx(36 / 52, abs=0.1)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "camera", "chelsea", "cell"])
@pytest.mark.parametrize("sigma", [5, 20])
def test_texture_is_not_taken_for_correlation(rng, name, sigma):
    image = getattr(data, name)()
    axis = -1 if image.ndim == 3 else None
    noisy = rng.normal(image, sigma)
    noise = Noise.measure(noisy, channel_axis=axis)
    assert str(noise) == "white"
    assert noise.sigma == pytest.approx(estimate_noise(noisy, axis), rel=0.05)


def test_a_fine_regular_pattern_is_not_noise(rng):
    squares = 100.0 * np.kron(np.indices((32, 32)).sum(axis=0) % 2, np.ones((4, 4)))
    assert Noise.measure(rng.normal(squares, 5)).sigma < 8


def test_hot_and_dead_pixels_are_found_and_stars_are_not(rng):
    points = np.zeros((200, 200))
    points[20::40, 20::40] = np.geomspace(300, 3e5, 25).reshape(5, 5)
    image = rng.normal(500 + ndimage.gaussian_filter(points, 0.6), 5)
    bad = np.zeros(image.shape, bool)
    bad[[0, 33, 77, 150], [199, 90, 5, 151]] = True
    image[bad] = [65535, 0, 700, 4095]
    noise = Noise.measure(image)
    np.testing.assert_array_equal(noise.defects(image), bad)
    assert (noise.defect_count, round(noise.sigma)) == (4, 5)


@pytest.mark.parametrize("kernel", [psf.gaussian(11, 1.2), psf.disk(3), psf.motion(11, 10)])
def test_a_psf_tells_a_cosmic_ray_from_a_star(rng, kernel):
    points = np.zeros((80, 80))
    points[20, 20], points[55, 60] = 1e5, 3e3
    image = rng.normal(100 + ndimage.convolve(points, kernel), 3)
    ray = np.arange(40, 46), np.arange(20, 26) // 2 + 10
    image[ray] += rng.uniform(300, 2000, 6)
    field = Field(3.0, rule=DefectRule().for_blur(kernel))
    found = field.repair(Pixels(image[None, None], None)).filled[0, 0]
    np.testing.assert_array_equal(np.nonzero(found), ray)


def test_a_background_of_zeros_is_left_out_but_darkness_is_not(rng):
    inside = np.hypot(*np.ogrid[-128:128, -128:128]) < 95
    noise = Noise.measure(np.where(inside, rng.normal(data.gravel()[:256, :256], 10), 0))
    assert noise.sigma == pytest.approx(10, rel=0.15)
    assert noise.defect_count == pytest.approx(np.count_nonzero(~inside), rel=0.01)
    assert Noise.measure(rng.poisson(scenes.cells(rng, 256) / 30)).defect_count == 0


def test_a_mask_is_honoured(rng):
    image = rng.normal(0, 1, (64, 64))
    image[3, 3] = np.nan
    with pytest.raises(ValueError, match="mask"):
        estimate_noise(image)
    assert estimate_noise(image, mask=np.isfinite(image)) == pytest.approx(1, rel=0.06)
    assert Noise.measure(image, mask=np.isfinite(image)).sigma == pytest.approx(1, rel=0.06)


@given(st.floats(-20, 20), st.floats(-1e3, 1e3), st.sampled_from(sorted(scenes.CAMERAS)))
def test_scale_and_offset_do_not_matter(exponent, offset, camera):
    image, scale = scenes.spoilt("cells", camera, None, None, seed=0, side=128)[0], 10**exponent
    before, after = Noise.measure(image), Noise.measure((image.astype(float) + offset) * scale)
    assert after.sigma / scale == pytest.approx(before.sigma, rel=0.02)


def test_by_hand_and_pickled(rng):
    assert (repr(Noise(2)), Noise(2).variance([0, 9]).tolist()) == ("Noise(sigma 2: white)", [4, 4])
    noise = Noise.measure(rng.poisson(scenes.cells(rng, 128)))
    assert pickle.loads(pickle.dumps(noise)).as_dict() == noise.as_dict()
    with pytest.raises(ValueError, match="sigma"):
        Noise(-1)
    with pytest.warns(UserWarning, match="too few"):
        assert "not measurable" in repr(Noise.measure(np.arange(9.0) % 2))


def test_correlated_photon_noise_still_grows_up_to_where_it_clips(rng):
    scene = data.camera().astype(float)
    noise = 1.6 * ndimage.gaussian_filter(3 * rng.poisson(scene / 3) - scene, 0.6)
    measured = Noise.measure((scene + noise).round().clip(0, 255))
    assert measured.variance(200) == pytest.approx(noise[abs(scene - 200) < 10].var(), rel=0.4)


@pytest.mark.parametrize(("grid", "box"), [((9,), 15), ((6, 40), 5), ((4, 2, 7), 3)])
def test_a_pixels_variance_is_the_curve_at_the_mean_of_its_neighbours(grid, box, rng):
    values = rng.uniform(-5, 40, (1, 2, *grid))
    curve = Curve(np.array([5.0, 15, 18]), np.array([1.0, 4, 3]), 0.5)
    others = np.ones((1, 1, *[box] * len(grid)))
    others.flat[others.size // 2] = 0
    padded = np.pad(values, [(side // 2,) * 2 for side in others.shape], "symmetric")
    expected = curve(signal.convolve(padded, others / others.sum(), "valid"))
    assert Field(1.0, (curve,)).relative_variance(values) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("missing", [0.02, 0.2])
def test_scattered_holes_hide_neither_the_level_nor_the_correlation(rng, missing):
    mask, white = rng.random((200, 200)) > missing, rng.normal(100, 5, (200, 200))
    noise = Noise.measure(white, mask=mask)
    assert (str(noise), noise.sigma) == ("white", pytest.approx(5, rel=0.06))
    smooth = ndimage.gaussian_filter(white, 0.7)
    noise = Noise.measure(smooth, mask=mask)
    assert noise.sigma == pytest.approx(smooth.std(), rel=0.15)
    assert noise.as_dict()["neighbour_correlation"] > 0.4


@pytest.mark.parametrize("shape", [(20_000,), (200, 200), (32, 40, 40)], ids=str)
def test_correlated_noise_is_found_and_a_smooth_random_field_is_not_noise(rng, shape):
    error, scene = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in (0.7, 2))
    assert Noise.measure(error).sigma == pytest.approx(error.std(), rel=0.1)
    assert Noise.measure(rng.normal(50 * scene / scene.std(), 3)).sigma < 6


@pytest.mark.parametrize("shape", [(5000,), (300, 300)], ids=str)
def test_a_smooth_function_shows_the_faintest_noise(rng, shape):
    waves = np.prod(np.sin(np.indices(shape) / 60), axis=0)
    assert Noise.measure(rng.normal(waves, 1e-6)).sigma == pytest.approx(1e-6, rel=0.2)


def test_a_smooth_function_in_colour_shows_the_noise_of_each_channel(rng):
    waves = np.prod(np.sin(np.indices((300, 300)) / 60), axis=0)
    grey_as_colour = np.dstack([rng.normal(waves, 1e-6)] * 3)
    noise = Noise.measure(grey_as_colour, channel_axis=-1)
    assert noise.sigma == pytest.approx(1e-6, rel=0.2)
    assert noise.as_dict()["colour_correlation"] > 0.9


def test_the_stein_kernel_of_gamma_noise_is_its_known_line(rng):
    slope, bend = Noise.measure(rng.gamma(4, 1, (256, 256))).field.tails
    assert (slope, bend) == pytest.approx((4**-0.5, 0), abs=0.06)
    assert Noise.measure(rng.normal(size=(256, 256))).field.tails == (0, 0)


def test_measuring_gives_blas_its_threads_back(rng):
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        Noise.measure(rng.normal(size=(64, 64)))
        assert threadpool_info()[: len(before)] == before
