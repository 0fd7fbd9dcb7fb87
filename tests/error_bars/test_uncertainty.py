"""Error bars against dense algebra, SciPy, and the scatter of repeated experiments."""

import first_kind
import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit

import invgd
from invgd import Denoiser, Huber, Problem, Quadratic, Regularizer, solve, uncertainty
from invgd.error_bars import estimate, sampled
from invgd.operators import Blur, Gradient, NonlinearOperator
from invgd.solvers import beta_path

RADII = np.arange(60) + 0.5
ABEL = 2 * np.diff(np.sqrt(np.maximum(np.arange(61.0) ** 2 - RADII[:, None] ** 2, 0)), axis=1)
PROFILE = np.exp(-((RADII - 30) ** 2) / 40)
DATA = np.random.default_rng(0).normal(ABEL @ PROFILE, 0.5)
STEPS = np.diff(np.eye(60), axis=0)
SMOOTH, EDGES = (Regularizer(Gradient(60), penalty) for penalty in (Quadratic(), Huber()))


@pytest.fixture(params=["exact", "sampled"])
def rtol(request, monkeypatch):
    """Runs a test by both methods, and gives the error that each may have in a mean of `std`."""
    if request.param == "sampled":
        monkeypatch.setattr(estimate, "_MOST_EXACT", 0)
    return 1e-6 if request.param == "exact" else 0.1


def bars_of(problem, x0=None, **options):
    return uncertainty(problem, solve(problem, x0=x0), **options)


def assert_is_std_of(std, covariance, rtol):
    ratios = np.ravel(std) / np.sqrt(covariance.diagonal().real)
    assert ratios.mean() == pytest.approx(1, rel=rtol)
    assert_allclose(ratios, 1, rtol=5 * rtol)


def test_it_is_the_gaussian_posterior(rtol):
    inverse = np.linalg.inv(ABEL.T @ ABEL + 20 * STEPS.T @ STEPS)
    bars, region = bars_of(Problem(ABEL, DATA, SMOOTH, beta=20, sigma=0.5)), RADII < 20
    assert_is_std_of(bars.std, 0.25 * inverse, rtol)
    assert bars.std_of(region) == pytest.approx(
        0.5 * (region @ inverse @ region) ** 0.5, rel=rtol / 10
    )
    assert_allclose(bars.resolution(np.eye(60)[25]), (inverse @ ABEL.T @ ABEL)[:, 25], atol=1e-7)
    assert_allclose(np.mean((bars.samples - bars.x) ** 2), np.mean(bars.std**2), rtol=0.1)
    assert_allclose(bars.interval(0.95)[1] - bars.x, 1.959964 * bars.std, rtol=rtol)


def test_complex_data_under_a_covariance(rtol, rng):
    A, C = ABEL * np.exp(1j * RADII[:, None] * RADII / 50), 0.6 ** np.abs(RADII[:, None] - RADII)
    covariance = np.linalg.inv(A.conj().T @ np.linalg.solve(C, A) + 20 * STEPS.T @ STEPS)
    bars, weights = (
        bars_of(Problem(A, DATA + 0j, SMOOTH, beta=20, covariance=C)),
        np.exp(1j * RADII / 9),
    )
    assert_is_std_of(bars.std, covariance, rtol)
    assert bars.std_of(weights) ** 2 == pytest.approx(
        (weights @ covariance @ weights.conj()).real, rel=rtol
    )
    assert np.all(bars.interval()[0].imag < bars.x.imag)


def test_several_unknowns_in_their_own_units(rtol):
    both = np.c_[ABEL, 1e-5 * np.ones(60)]
    covariance = 0.25 * np.linalg.inv(both.T @ both + np.pad(20 * STEPS.T @ STEPS, (0, 1)))
    operators, priors = {"x": ABEL, "dark": both[:, -1:]}, {"x": SMOOTH, "dark": None}
    bars = bars_of(Problem(operators, DATA, priors, beta=20, sigma=0.5))
    assert_is_std_of(np.r_[bars.std["x"], bars.std["dark"]], covariance, 1.5 * rtol)
    assert bars.std_of({"dark": 1}) == pytest.approx(covariance[-1, -1] ** 0.5, rel=rtol)
    assert bars.samples["dark"].std() == pytest.approx(covariance[-1, -1] ** 0.5, rel=0.3)
    assert_allclose(bars.resolution({"dark": 7e5})["dark"], 7e5, rtol=1e-4)


@pytest.mark.parametrize("has_bars", [False, True])
def test_with_no_prior_it_is_curve_fits_covariance(has_bars, rng):
    times, errors = np.linspace(0, 5e-6, 40), np.linspace(0.01, 0.05, 40) if has_bars else None

    def decay(t, height, lifetime, floor):
        return height * np.exp(-t / lifetime) + floor

    b, start = rng.normal(decay(times, 2, 1e-6, 0.3), 0.03), [1, 2e-6, 0.1]
    right, covariance = curve_fit(decay, times, b, start, errors, absolute_sigma=has_bars)
    problem = Problem(NonlinearOperator(lambda p: decay(times, *p), None, 3, 40), b, sigma=errors)
    found = solve(problem, x0=start)
    assert_is_std_of(uncertainty(problem, found).std, covariance, 1e-4)
    if not has_bars:
        assert found.sigma == pytest.approx(np.linalg.norm(decay(times, *right) - b) / 37**0.5)


def test_a_cubic_over_calendar_years(rng):
    years = np.linspace(1990, 2020, 50)
    b = rng.normal(np.sin(years / 9), 0.1)
    covariance = np.polyfit(years - 2005, b, 3, cov=True)[1]
    assert bars_of(Problem(np.vander(years, 4), b)).std[0] ** 2 == pytest.approx(
        covariance[0, 0], rel=1e-4
    )


@pytest.mark.parametrize("loss", ["poisson", Huber()], ids=repr)
def test_other_losses_give_the_scatter_of_repeated_fits(loss, rng):
    A, truth = np.c_[np.ones(150), np.linspace(0, 1, 150)], [3, 20]
    is_counted = loss == "poisson"
    draws = (
        rng.poisson(A @ truth, (60, 150))
        if is_counted
        else A @ truth + rng.standard_t(2, (60, 150))
    )
    problems = [Problem(A, 1.0 * b, loss=loss) for b in draws]
    scatter = np.std([solve(problem).x for problem in problems], axis=0)
    assert_allclose(
        np.mean([bars_of(problem).std for problem in problems[:5]], axis=0), scatter, rtol=0.25
    )


def test_what_nothing_decides_has_an_infinite_bar(rtol, rng):
    labels = np.repeat([0, 1, 2], 20)
    seen = np.r_[np.eye(60)[:40:2]]
    R = Regularizer(Gradient(60, mask=labels), Quadratic())
    bars = bars_of(Problem(seen, rng.normal(size=20), R, beta=1, sigma=1))
    assert_array_equal(np.isinf(bars.std), labels == 2)
    assert bars.std_of(labels == 2) == np.inf
    assert bars.std_of(np.eye(60)[44] - np.eye(60)[40]) == pytest.approx(2, rel=rtol)
    assert bars.interval()[1][-1] == np.inf
    assert "infinite" in bars.plot().axes[0].get_title()


def test_two_levels_that_only_their_sum_decides(rtol):
    bars = bars_of(
        Problem({"a": None, "b": None}, PROFILE, {"a": SMOOTH, "b": SMOOTH}, beta=1, sigma=0.1)
    )
    assert np.isinf(bars.std["a"]).all()
    assert bars.std_of({"a": 1 / 60, "b": 1 / 60}) == pytest.approx(0.1 / 60**0.5, rel=rtol)


def test_bounds_hold_the_intervals_and_the_samples(rtol):
    bars = bars_of(Problem(ABEL, DATA, SMOOTH, beta=20, sigma=0.5, bounds=(0, None)))
    free = bars_of(Problem(ABEL, DATA, SMOOTH, beta=20, sigma=0.5))
    assert bars.interval(0.99)[0].min() == bars.samples.min() == 0
    assert_allclose((bars.std / free.std)[bars.x == 0], 0.5**0.5, rtol=0.02)
    assert_allclose((bars.std / free.std)[bars.x > 0.5], 1, rtol=0.02)


def test_the_bars_of_total_variation_cover_the_truth(rtol):
    outcomes = []
    for seed, name in enumerate(["gravity", "heat", "phillips", "deriv2"]):
        A, truth = first_kind.PROBLEMS[name](60)
        b = np.random.default_rng(seed).normal(A @ truth, 0.01 * np.std(A @ truth))
        bars = bars_of(Problem(A, b, EDGES))
        low, high = bars.interval()
        ratio = np.linalg.norm(bars.std) / np.linalg.norm(bars.x - truth)
        outcomes.append([np.mean((low < truth) & (truth < high)), ratio])
    cover, ratios = np.transpose(outcomes)
    assert cover.mean() > 0.8 - rtol
    assert 0.4 < ratios.min() < ratios.max() < 3


def test_a_large_image_is_sampled_by_its_seed_and_counted(rng):
    truth = np.kron(rng.random((6, 6)), np.ones((8, 8)))
    A = Blur(truth.shape, invgd.psf.gaussian(7, 1.5))
    problem = Problem(
        A,
        rng.normal(A @ truth, 0.02).astype(np.float32),
        Regularizer(Gradient(truth.shape), Huber()),
    )
    result = solve(problem)
    first, again, other = (uncertainty(problem, result, samples=8, seed=seed) for seed in (0, 0, 1))
    assert (first.samples.shape, first.std.dtype) == ((8, 48, 48), np.float32)
    assert_array_equal(first.samples, again.samples)
    assert np.abs(first.samples - other.samples).max() > first.std.mean()
    assert 0.7 < np.linalg.norm(first.std) / np.linalg.norm(result.x - truth) < 3
    assert 0 < first.products < 1000
    assert [panel.get_title() for panel in first.plot().axes[:2]] == ["x", "std of x"]


def test_an_unfinished_solve_warns(monkeypatch):
    monkeypatch.setattr(estimate, "_MOST_EXACT", 0)
    monkeypatch.setattr(sampled, "_MOST_STEPS", 3)
    with pytest.warns(invgd.ConvergenceWarning, match="did not finish"):
        bars_of(Problem(ABEL, DATA, SMOOTH, beta=20, sigma=0.5))


def test_the_pictures_of_a_choice():
    problem = Problem(ABEL, DATA, SMOOTH)
    result = solve(problem)
    panels = {panel.get_title(): panel for panel in result.plot().axes}
    assert_allclose(panels["Residual"].lines[0].get_ydata(), DATA - ABEL @ result.x)
    betas, scores = panels["Choice of β"].lines[0].get_data()
    assert 0.4 < betas[np.argmin(scores)] / result.beta < 2.5
    path = beta_path(problem, [1, 10, 100])
    assert_array_equal(path.plot().axes[0].lines[0].get_data(), [path.misfit, path.penalty])


def test_bad_input():
    problem = Problem(ABEL, DATA, SMOOTH, beta=20)
    result = solve(problem)
    for prior in (Denoiser(), pyproximal.L1()):
        with pytest.raises(TypeError, match=r"only a proximal step.*Huber"):
            uncertainty(problem.replace(regularizer=prior), result)
    with pytest.raises(ValueError, match="not this problem's"):
        uncertainty(Problem(ABEL[:, :5], DATA), result)
    with pytest.raises(TypeError, match="takes a Problem and the Result"):
        uncertainty(problem, result.x)
    with pytest.raises(ValueError, match="give sigma"):
        bars_of(Problem(pylops.Identity(5), np.arange(5.0)))
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        uncertainty(problem, result).interval(90)
