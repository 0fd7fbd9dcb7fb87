"""The whole path, and the rules that read it, against dense algebra and known truths."""

import re
import warnings

import laboratories
import numpy as np
import pyproximal
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from invgd import ConvergenceWarning, Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, Hessian
from invgd.solvers import AugmentedLagrangian, BetaPath, beta_path

S = np.linspace(0, 1, 80)
BLUR = np.exp(-(((S[:, None] - S) / 0.05) ** 2)) / 7
TRUTH = np.sin(7 * S) + S
DATA = np.random.default_rng(0).normal(BLUR @ TRUTH, 0.02)
SMOOTH = Regularizer(Gradient(80), Quadratic())
PROBLEM = Problem(BLUR, DATA, SMOOTH)
ROUGHNESS = np.diff(np.eye(80), axis=0).T @ np.diff(np.eye(80), axis=0)
BETAS = np.geomspace(1e-6, 1e2, 400)


def dense(beta):
    """The model, χ², twice the penalty, the degrees of freedom and the normal matrix."""
    normal = BLUR.T @ BLUR + beta * ROUGHNESS
    inverse = np.linalg.solve(normal, BLUR.T)
    x = inverse @ DATA
    return x, np.sum((BLUR @ x - DATA) ** 2), x @ ROUGHNESS @ x, np.trace(BLUR @ inverse), normal


def gcv(beta):
    _, squares, _, freedom, _ = dense(beta)
    return 80 * squares / (80 - freedom) ** 2


def error(x, truth):
    return np.linalg.norm((x["x"] if isinstance(x, dict) else x) - truth)


def test_the_path_and_the_figures_are_those_of_dense_algebra():
    result = solve(PROBLEM)
    path, (x, squares, _, freedom, _) = result.path, dense(result.beta)
    assert isinstance(path, BetaPath)
    assert path.chosen == result.beta
    assert path.freedom[-1] == pytest.approx(1, abs=0.05)
    assert_allclose(path.freedom, [dense(beta)[3] for beta in path.beta], rtol=1e-4)
    assert_allclose(path.misfit, [(dense(beta)[1] / 80) ** 0.5 for beta in path.beta], rtol=1e-4)
    assert_allclose(path.score, [gcv(beta) for beta in path.beta], rtol=1e-4)
    for each in result, solve(PROBLEM.replace(beta=result.beta)):
        assert_allclose(each.residual, DATA - BLUR @ x, atol=1e-6)
        figures = freedom, gcv(result.beta), (squares / (80 - freedom)) ** 0.5
        assert_allclose([each.freedom, each.score, each.sigma], figures, rtol=1e-4)
    assert each.path is None
    known = solve(PROBLEM.replace(beta=result.beta, sigma=0.02))
    assert known.score == pytest.approx((squares + 2 * 0.02**2 * freedom) / 80, rel=1e-4)


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_the_textbook_rules(sigma):
    def surprise(beta):
        _, squares, penalty, _, normal = dense(beta)
        total = squares + beta * penalty
        fit = total / sigma**2 if sigma else 79 * np.log(total)
        return fit + np.linalg.slogdet(normal)[1] - 79 * np.log(beta)

    u, v = np.log([dense(beta)[1:3] for beta in BETAS]).T
    du, dv = np.gradient(u), np.gradient(v)
    bends = (du * np.gradient(dv) - dv * np.gradient(du)) / np.hypot(du, dv) ** 3
    expected = {
        "gcv": (min(BETAS, key=gcv), 1.25),
        "evidence": (min(BETAS, key=surprise), 1.25),
        "lcurve": (BETAS[np.argmax(bends)], 2.1),
    }
    for rule, (beta, factor) in expected.items():
        assert 1 / factor < solve(PROBLEM.replace(beta=rule, sigma=sigma)).beta / beta < factor


def test_a_rule_of_the_users_own():
    def ten_degrees(path):
        return path.beta[np.argmin(abs(path.freedom - 10))]

    result = solve(PROBLEM.replace(beta=ten_degrees))
    assert result.beta == ten_degrees(result.path)
    assert result.freedom == pytest.approx(10, abs=1)
    assert_allclose(solve(PROBLEM.replace(beta=lambda path: 1e-9)).x, dense(1e-9)[0], rtol=1e-3)
    with pytest.raises((TypeError, ValueError), match="result of the rule for beta"):
        solve(PROBLEM.replace(beta=lambda path: None))
    with pytest.raises(ValueError, match="'evidence' or 'lcurve', got 'best'"):
        PROBLEM.replace(beta="best")


def test_the_score_prefers_the_prior_that_suits_the_truth(rng):
    steps = np.repeat([0.0, 1, -1, 0.5], 20)
    priors = Regularizer(Gradient(80), Huber()), Regularizer(Hessian(80), Quadratic())
    for truth, better in (steps, 0), (TRUTH, 1):
        halves = [rng.normal(truth, 0.1), rng.normal(3 * truth, 0.5)]
        for stated in (None, halves[0]), ([None, 3 * np.eye(80)], halves):
            assert np.argmin([solve(Problem(*stated, R)).score for R in priors]) == better


@pytest.mark.filterwarnings("ignore:the data do not determine")
@pytest.mark.parametrize(
    "make",
    [
        laboratories.relaxation_times,
        laboratories.dielectric_spectrum,
        laboratories.seasonal_rate,
        laboratories.fringes,
        laboratories.sparse_regression,
        laboratories.well_log,
        laboratories.absorption,
        pytest.param(laboratories.fluorescent_beads, marks=pytest.mark.slow),
    ],
)
def test_laboratory_problems(make):
    problem, truth = make(np.random.default_rng(50))
    result = solve(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        others = beta_path(problem, result.path.chosen * 4.0 ** np.arange(-1, 3)).results
    assert error(result.x, truth) < 1.6 * min(error(each.x, truth) for each in others)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("size", "sigma"), [(120, 5e-3), (1000, 5e-3), (120, 1e-6)])
def test_a_true_sigma_is_believed_however_rough_the_truth(rng, size, sigma):
    walk = 0.1 * np.cumsum(rng.normal(size=size))
    prior = Regularizer(Gradient(size), Quadratic())
    result = solve(Problem(scipy.sparse.eye(size), rng.normal(walk, sigma), prior, sigma=sigma))
    assert result.sigma == sigma
    assert np.std(result.x - walk) < 1.25 * sigma


def test_exact_data_are_fitted_under_total_variation():
    truth = TRUTH + (S > 0.6)
    result = solve(Problem(BLUR, BLUR @ truth, Regularizer(Gradient(80), Huber())))
    assert error(result.x, truth) < 0.05 * np.linalg.norm(truth)


def test_noise_that_is_correlated_does_not_blow_the_model_up():
    for seed in range(5):
        drift = lfilter([0.01], [1, -0.9], np.random.default_rng(seed).normal(size=80))
        problem = PROBLEM.replace(data=BLUR @ TRUTH + drift)
        ours, textbook = (solve(problem.replace(beta=rule)).x for rule in ("auto", "gcv"))
        assert error(ours, TRUTH) < min(0.1 * np.linalg.norm(TRUTH), error(textbook, TRUTH))


def test_two_open_answers_are_both_named():
    problem, truth = laboratories.seasonal_rate(np.random.default_rng(3))
    with pytest.warns(UserWarning, match="do not determine beta") as caught:
        result = solve(problem)
    taken, other = map(float, re.findall(r"(\S+) takes", str(caught[0].message)))
    assert taken == pytest.approx(result.beta["x"], rel=0.01)
    assert error(solve(problem.replace(beta=other)).x, truth) > 1.5 * error(result.x, truth)


def test_a_constraint_with_an_inexact_projection_needs_no_search(rng):
    matrix = rng.normal(size=(60, 36)) / 8
    data = rng.normal(matrix @ (np.arange(36) < 7), 0.03)
    result = solve(Problem(matrix, data, pyproximal.L1Ball(36, 5.0)))
    assert (result.beta, result.path) == (1, None)


def test_beta_path_takes_any_problem():
    blocks, priors = {"x": BLUR, "offset": np.ones((80, 1))}, {"x": SMOOTH, "offset": None}
    path = beta_path(Problem(blocks, DATA + 7, priors), [0.01, 1])
    assert [each.beta["x"] for each in path.results] == [0.01, 1]
    assert_allclose(path.misfit, [(dense(beta)[1] / 80) ** 0.5 for beta in (0.01, 1)], rtol=0.05)

    both = Problem(BLUR, DATA, [SMOOTH, Regularizer(np.eye(80), Quadratic())], beta=[2, 0.1])
    assert_allclose(beta_path(both, [4]).results[0].beta, [4, 0.2])
    assert_allclose(beta_path(both.replace(beta=[2, "auto"]), [4]).results[0].beta, [2, 4])

    sets = Problem([BLUR[::2], BLUR[1::2]], [DATA[::2], DATA[1::2]], SMOOTH, loss=[None, Huber()])
    assert np.all(np.diff(beta_path(sets, [1, 10, 100]).freedom) < 0)
    few = beta_path(Problem(BLUR[::8], DATA[::8], SMOOTH))
    assert few.freedom[-1] < 1.1 < 9 < few.freedom[0]


def test_rounding_at_an_absurd_beta_does_not_send_the_model_away(rng):
    s, t = np.linspace(0, 1, 40)[:, None], np.linspace(0, 1, 450)
    matrix = np.exp(-8 * s * t) * np.cos(40 * s * t) / 450
    data = rng.normal(matrix @ np.sign(t - 0.4), 3e-4)
    problem = Problem(matrix, data, Regularizer(Gradient(450), Huber()), beta=1e-16)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve(problem, AugmentedLagrangian(tol=0, max_iter=600))
    assert "diverged" not in result.message
    assert np.std(matrix @ result.x - data) < 3e-4


def test_a_run_that_diverges_returns_an_earlier_model():
    def overshoots(problem, x):
        for step in range(200):
            x = x - (0.5 if step < 20 else 30) * problem.gradient(x)
            yield x

    with pytest.warns(ConvergenceWarning, match="diverged"):
        result = solve(PROBLEM.replace(beta=0.1), overshoots)
    assert error(result.x, TRUTH) < 0.1 * np.linalg.norm(TRUTH)
