"""The choice of β on problems that are not images, and what it warns of."""

import itertools
import warnings

import first_kind
import numpy as np
import pylops
import pytest
from forward_models import projections
from scipy.signal import lfilter

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient
from invgd.solvers import AugmentedLagrangian, beta_path

SIZE = 64
RIDGE = Regularizer(pylops.Identity(SIZE), Quadratic())


def case(name, level, noise):
    matrix, truth = first_kind.PROBLEMS[name](len(noise))
    sigma = level * np.linalg.norm(matrix @ truth) / len(noise) ** 0.5
    return matrix, matrix @ truth + sigma * noise, truth, sigma


def over_best_ridge(x, matrix, data, truth):
    u, s, vt = np.linalg.svd(matrix)
    betas = s[0] ** 2 * np.logspace(-14, 1, 150)[:, None]
    return (
        np.linalg.norm(x - truth)
        / np.linalg.norm(s / (s**2 + betas) * (data @ u) @ vt - truth, axis=1).min()
    )


@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
def test_first_kind_equations(rule):
    ratios = []
    for seed, (name, level) in enumerate(itertools.product(first_kind.PROBLEMS, (1e-3, 0.05))):
        matrix, data, truth, sigma = case(
            name, level, np.random.default_rng(seed).normal(size=SIZE)
        )
        for given in sigma, None:
            x = solve(Problem(matrix, data, RIDGE, sigma=given, beta=rule)).x
            ratios.append(over_best_ridge(x, matrix, data, truth))
    assert np.median(ratios) < (1.25 if rule == "auto" else 1.8)
    assert max(ratios) < 8


@pytest.mark.parametrize("name", ["phillips", "heat"])
def test_first_kind_equations_under_total_variation(rng, name):
    matrix, data, truth, _ = case(name, 0.01, rng.normal(size=SIZE))
    problem = Problem(matrix, data, Regularizer(Gradient(SIZE), Huber()))
    result = solve(problem)
    others = beta_path(problem, result.beta * 3.0 ** np.arange(-3, 4)).results
    errors = [np.linalg.norm(each.x - truth) for each in (result, *others)]
    assert errors[0] < 1.8 * min(errors)


def test_probes_choose_as_the_exact_trace_does(rng):
    matrix, data, truth, sigma = case("gravity", 0.01, rng.normal(size=SIZE))
    solver = AugmentedLagrangian(preconditioner=np.eye(SIZE))
    x = solve(Problem(matrix, data, RIDGE, sigma=sigma), solver).x
    assert over_best_ridge(x, matrix, data, truth) < 2


def test_discrepancy_survives_noise_with_a_large_norm(rng):
    noise = rng.normal(size=SIZE)
    matrix, data, truth, sigma = case("shaw", 0.01, 1.2 * noise / noise.std())
    x = solve(Problem(matrix, data, RIDGE, sigma=sigma, beta="discrepancy")).x
    assert over_best_ridge(x, matrix, data, truth) < 3


@pytest.mark.parametrize("rule", ["auto", "discrepancy"])
def test_too_small_a_sigma_is_raised(rng, rule):
    matrix, data, truth, sigma = case("gravity", 0.01, rng.normal(size=SIZE))
    with pytest.warns(UserWarning, match="operator has errors too or sigma is too small"):
        result = solve(Problem(matrix, data, RIDGE, sigma=sigma / 10, beta=rule))
    assert result.sigma == pytest.approx(sigma, rel=0.25)
    assert over_best_ridge(result.x, matrix, data, truth) < 3


def test_errors_of_a_projector_count_as_noise(rng):
    fine = np.zeros((64, 64))
    fine[13:47, 19:41], fine[25:34, 27:52] = 1, 2
    truth, matrix = fine.reshape(32, 2, 32, 2).mean(axis=(1, 3)), projections(32, 24).A
    shifted = np.roll((matrix @ truth.ravel()).reshape(24, -1), 1, axis=1).ravel()
    wobble = np.repeat(rng.normal(0, 0.15, 24), len(shifted) // 24)  # Each view is a little off.
    data = rng.normal((1 - wobble) * (matrix @ truth.ravel()) + wobble * shifted, 0.01)
    problem = Problem(matrix, data, Regularizer(Gradient(truth.shape), Huber()), sigma=0.01)
    with pytest.warns(UserWarning, match="operator has errors"):
        result = solve(problem)
    trusting = solve(problem.replace(beta=0.01), AugmentedLagrangian(tol=0, max_iter=100))
    assert np.linalg.norm(result.x - truth) < 0.5 * np.linalg.norm(trusting.x - truth)


@pytest.mark.parametrize("name", ["phillips", "deriv2", "heat"])
def test_correlated_noise(rng, name):
    noise = lfilter([0.6], [1, -0.8], rng.normal(size=250))[50:]
    matrix, data, truth, sigma = case(name, 0.01, noise)
    ridge = Regularizer(pylops.Identity(200), Quadratic())
    x = solve(Problem(matrix, data, ridge, sigma=sigma)).x
    assert over_best_ridge(x, matrix, data, truth) < 3


@pytest.mark.parametrize("sigma", [1.0, None])
def test_pure_noise_warns(rng, sigma):
    problem = Problem(first_kind.gravity(SIZE)[0], rng.normal(size=SIZE), RIDGE, sigma=sigma)
    with pytest.warns(UserWarning, match="upper limit"):
        assert np.abs(solve(problem).x).max() < 0.01


def test_a_beta_that_the_data_do_not_determine_warns_or_is_good(rng):
    for seed in range(12):
        noise = lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=2 * SIZE))[SIZE:]
        matrix, data, truth, _ = case("deriv2", 0.05, noise)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            x = solve(Problem(matrix, data, RIDGE)).x
        assert caught or over_best_ridge(x, matrix, data, truth) < 10


def test_a_robust_loss_with_few_outliers_does_not_oversmooth(photo, rng, psnr):
    noisy = rng.normal(photo, 8)
    spoilt = np.where(rng.random(photo.shape) < 0.003, 255, noisy)
    tv = Regularizer(Gradient(photo.shape), Huber())
    robust = solve(Problem(None, spoilt, tv, sigma=8, loss=Huber()))
    assert psnr(robust, photo) > psnr(solve(Problem(None, noisy, tv, sigma=8)), photo) - 1.5
