import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from invgd import Denoiser, Noise, denoise
from invgd._kernels.threads import limited_to
from invgd.patches import Covariance
from invgd.patches.covariance import binned
from invgd.patches.grouping import WINDOW, Grouping, filtered


def by_the_formula(noisy, pilot, covariance, side, stride, size):
    """One pass over a grey picture, group by group, with dense solves in double precision."""
    counts = np.array(noisy.shape) - side + 1
    window = np.minimum(WINDOW[2][1:], (counts[0], counts[1] // 16 * 16))
    views = [np.lib.stride_tricks.sliding_window_view(a, (side, side)) for a in (noisy, pilot)]
    sums, weights = np.zeros(noisy.shape), np.zeros(noisy.shape)
    for y in {*range(0, counts[0], stride), counts[0] - 1}:
        for x in {*range(0, counts[1], stride), counts[1] - 1}:
            first = np.clip((y, x) - window // 2, 0, counts - window)
            places = np.indices(window).reshape(2, -1).T + first
            distances = np.square(views[1][*places.T] - views[1][y, x]).sum(axis=(1, 2))
            places = places[np.argsort(distances)[:size]]
            Y, X = (view[*places.T].reshape(size, -1).T for view in views)
            N = side**2 * covariance(places[:, None] - places[None], places + side // 2)
            ones = np.ones((1, size))
            system = np.block([[X.T @ X + N, ones.T], [ones, np.zeros((1, 1))]])
            mixing = np.linalg.solve(system, np.vstack([X.T @ X, ones]))[:size]
            for (top, left), patch, column in zip(places, (Y @ mixing).T, mixing.T, strict=True):
                where = np.s_[top : top + side, left : left + side]
                sums[where] += patch.reshape(side, side) / (column @ column)
                weights[where] += 1 / (column @ column)
    return sums / weights


@pytest.mark.parametrize("kind", ["white", "uneven and correlated"])
def test_a_pass_is_the_constrained_ridge_regression(kind, photo, rng):
    pilot = photo[20:56, 30:75] + rng.normal(0, 3, (36, 45))
    noisy = pilot + rng.normal(0, 10, pilot.shape)
    gains = np.broadcast_to(np.linspace(0.5, 2, 45) if kind != "white" else 1.0, pilot.shape)
    line = np.array([0.2, 0.6, 1, 0.6, 0.2] if kind != "white" else [0, 0, 1, 0, 0])
    lags = np.pad(np.outer(line, line), 40)

    def covariance(apart, middles):
        each = 10 * gains[*middles.T]
        return np.outer(each, each) * lags[apart[..., 0] + 42, apart[..., 1] + 42]

    tables = (None, None) if kind == "white" else (gains[None], np.outer(line, line)[None])
    noise = Covariance(np.array([10.0]), *tables)
    found = filtered(noisy[None], pilot[None], pilot[None], noise, Grouping(5, 4, 32))[0]
    error = found - by_the_formula(noisy, pilot, covariance, 5, 4, 32)
    assert error.std() < 0.02 < 3 < (found - noisy).std()


def test_the_covariance_of_binned_noise_is_that_of_a_binned_draw(rng):
    noise = ndimage.convolve1d(rng.normal(size=(1, 500, 500)), [1, 2, 1], axis=2, mode="wrap")
    table = np.pad(np.array([[[1, 4, 6, 4, 1]]]) / 6, [(0, 0), (1, 1), (1, 1)])
    coarse, drawn = (
        Covariance(np.array([6**0.5]), None, table).binned([1, 2]),
        binned(noise, [1, 2]),
    )
    assert coarse.levels[0] == pytest.approx(drawn.std(), rel=0.02)
    beside = np.mean(drawn[..., 1:] * drawn[..., :-1]) / drawn.var()
    assert coarse.within((1, 2))[0] == pytest.approx([beside, 1, beside], abs=0.02)


def test_it_is_well_ahead_of_total_variation_in_grey_and_in_colour(photo, psnr, rng):
    colour = np.stack([photo, 0.8 * photo + 20, 0.5 * photo.T + 0.3 * photo], axis=-1)[:80, :80]
    for truth, axis in (photo, None), (colour, -1):
        noisy = truth + rng.normal(0, 25, truth.shape)
        default = psnr(denoise(noisy, channel_axis=axis), truth)
        assert psnr(Denoiser()(noisy, 25), truth) > default + 0.6


def test_a_volume_gains_from_its_other_planes(photo, psnr, rng):
    truth = np.stack([photo[z : z + 40, 40:80] for z in range(10)])
    noisy = truth + rng.normal(0, 25, truth.shape)
    apart = psnr(np.stack([Denoiser()(plane, 25) for plane in noisy]), truth)
    assert psnr(Denoiser()(noisy, 25), truth) > apart + 2


@pytest.mark.parametrize("kind", ["photons", "correlated"])
def test_a_measured_noise_does_better_than_its_level(kind, psnr, rng):
    truth = np.kron(rng.uniform(0, 1, (4, 4)) ** 2, np.ones((48, 48))) * 200 + 2
    noisy = 4.0 * rng.poisson(truth / 4)
    if kind == "correlated":
        noisy = truth + ndimage.gaussian_filter(rng.normal(0, 15, truth.shape), 0.8)
    noise = Noise.measure(noisy)
    assert psnr(Denoiser()(noisy, noise), truth) > psnr(Denoiser()(noisy, noise.sigma), truth) + 1


@pytest.mark.parametrize("shape", [(230, 60), (60, 20, 20), (5000,)])
def test_the_result_does_not_depend_on_the_threads(shape, rng):
    noisy = rng.normal(size=shape).cumsum(-1).astype(np.float32)
    results = []
    for count in (1, 3):
        with limited_to(count):
            results.append(Denoiser()(noisy, 1))
    assert np.array_equal(*results)


def test_it_holds_only_a_few_copies_of_the_image(rng):
    noisy = rng.normal(size=(300, 300)).astype(np.float32)
    Denoiser()(noisy[:40, :40], 1)
    tracemalloc.start()
    Denoiser()(noisy, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 9 * noisy.nbytes


@given(st.lists(st.integers(1, 19), min_size=1, max_size=3), st.sampled_from([2.0**-60, 2.0**60]))
def test_any_shape_works_in_any_units(shape, unit):
    noisy = np.random.default_rng(0).normal(size=shape)
    plain = Denoiser()(noisy, 1)
    assert plain.shape == noisy.shape
    assert np.linalg.norm(plain) <= 1.001 * np.linalg.norm(noisy)
    assert Denoiser()(unit * noisy, unit) / unit == pytest.approx(plain, abs=1e-5)


def test_a_star_a_billion_times_the_noise_leaves_the_sky_denoised(rng):
    truth = np.zeros((64, 64))
    truth[30, 40] = 1e9
    truth = ndimage.gaussian_filter(truth, 1.5)
    assert np.std(Denoiser()(truth + rng.normal(size=truth.shape), 1) - truth) < 0.4
