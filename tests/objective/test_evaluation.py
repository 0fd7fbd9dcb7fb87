"""A problem's value, gradient and Hessian; references, backgrounds and several sets of data."""

import numpy as np
import pylops
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from invgd import Cauchy, Charbonnier, Huber, Lp, Problem, Quadratic, Regularizer, Tukey, psf, solve
from invgd.operators import Blur, Gradient, NonlinearOperator
from invgd.solvers import AugmentedLagrangian, GradientDescent, NonlinearCG

SHAPE = (5, 6)
RANDOM = np.random.default_rng(0)
MATRIX, OTHER = RANDOM.random((40, 30)), RANDOM.normal(size=(20, 30))
TRUTH = RANDOM.uniform(1, 3, 30)
BLUR = Blur(SHAPE, psf.disk(1))
SQUARES = NonlinearOperator(np.square, lambda x: np.diag(2 * x.ravel()), SHAPE, SHAPE)
PENALTIES = [Quadratic(), Lp(0.7, 0.2), Lp(1.5)]
PENALTIES += [kind(size) for kind in (Huber, Charbonnier, Tukey, Cauchy) for size in (0.5, None)]
SMOOTH = Regularizer(Gradient(SHAPE), Quadratic())
SOLVERS = [None, AugmentedLagrangian(tol=1e-5, preconditioner="fourier"), NonlinearCG(tol=1e-10)]


def assert_gradient_is_the_derivative(problem, x, rng):
    d = rng.normal(size=x.shape) + (1j * rng.normal(size=x.shape) if np.iscomplexobj(x) else 0)
    slope = (problem.value(x + 1e-6 * d) - problem.value(x - 1e-6 * d)) / 2e-6
    gradient = problem.gradient(x)
    assert gradient.shape == x.shape
    assert np.vdot(gradient, d).real == pytest.approx(slope, abs=1e-5 * np.linalg.norm(gradient))


@settings(max_examples=150)
@given(
    st.sampled_from([None, MATRIX, BLUR, SQUARES]),
    st.sampled_from(PENALTIES),
    st.sampled_from([None, "poisson", "saturated", *PENALTIES]),
    st.booleans(),
    st.integers(0, 100),
)
def test_gradient_is_the_derivative(operator, penalty, loss, has_extras, seed):
    rng = np.random.default_rng(seed)
    data = rng.poisson(3, 40 if operator is MATRIX else 30).astype(float)
    options = {"saturation": 4} if loss == "saturated" else {"loss": loss}
    if has_extras:
        options |= {
            "weights": rng.choice([0, 0.5, 2], data.size),
            "background": rng.random(data.size),
        }
    prior = Regularizer(
        Gradient(SHAPE), penalty, reference=rng.random(SHAPE) if has_extras else None
    )
    problem = Problem(operator, data, prior + SMOOTH / 4, beta=0.7, **options)
    assert_gradient_is_the_derivative(problem, rng.uniform(0.5, 2, SHAPE), rng)


@pytest.mark.parametrize("operator", [None, OTHER + 1j * MATRIX[:20], MATRIX])
@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("loss", [None, Huber(0.4)], ids=repr)
def test_gradient_with_complex_numbers(rng, operator, phase, loss):
    data = rng.normal(size=(30 if operator is None else len(operator), 2)) @ [1, 1j]
    problem = Problem(operator, data, Regularizer(Gradient(SHAPE), Huber()), beta=0.3, loss=loss)
    assert_gradient_is_the_derivative(problem, rng.normal(size=30) + phase * TRUTH, rng)


def test_value_and_hessian_against_dense_algebra(rng):
    data, weights, x = rng.normal(size=40), rng.random(40), rng.normal(size=30)
    problem = Problem(MATRIX, data, SMOOTH, beta=0.3, weights=weights)
    d = Gradient(SHAPE).todense()
    value = weights @ (MATRIX @ x - data) ** 2 / 2 + 0.15 * np.sum((d @ x) ** 2)
    assert problem.value(x) == pytest.approx(value)
    assert_allclose(problem.hessian(x).todense(), MATRIX.T * weights @ MATRIX + 0.3 * d.T @ d)


def test_replace_checks_and_leaves_the_original():
    problem = Problem(MATRIX, np.ones(40), SMOOTH, loss="poisson")
    other = problem.replace(loss=None, beta=2, weights=np.arange(40))
    assert (other.beta, other.bounds, other.count) == (2, None, 39)
    assert (problem.beta, problem.bounds, problem.count) == ("auto", (0, np.inf), 40)
    for changes, cause in [
        ({"beta": -1}, "beta"),
        ({"data": np.ones(3)}, "shape"),
        ({"data": -np.ones(40)}, "counts"),
        ({"regularizer": Regularizer(Gradient(4), Huber())}, "regularizer is for"),
        ({"lam": 1}, "arguments of Problem, got lam"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            problem.replace(**changes)
    with pytest.raises(ValueError, match="beta must be a number to evaluate"):
        problem.value(TRUTH)


@pytest.mark.parametrize("solver", [*SOLVERS, GradientDescent(tol=1e-10, max_iter=9000)], ids=repr)
@pytest.mark.parametrize("operator", [None, BLUR, MATRIX], ids=["identity", "blur", "matrix"])
def test_reference_and_background(rng, solver, operator):
    a = (
        np.eye(30)
        if operator is None
        else operator @ np.eye(30)
        if operator is MATRIX
        else operator.todense()
    )
    data, background, d = (
        rng.normal(size=len(a)),
        rng.normal(size=len(a)),
        Gradient(SHAPE).todense(),
    )
    prior = Regularizer(Gradient(SHAPE), Quadratic(), reference=TRUTH)
    expected = np.linalg.solve(a.T @ a + d.T @ d, a.T @ (data - background) + d.T @ d @ TRUTH)
    x = solve(Problem(operator, data, prior, beta=1, background=background), solver).x
    assert_allclose(x.ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_no_regularizer(rng, solver):
    data = rng.normal(size=40)
    result = solve(Problem(MATRIX, data), solver)
    assert_allclose(result.x, np.linalg.lstsq(MATRIX, data)[0], atol=1e-4)
    assert result.beta == 0


def test_with_too_few_data_and_no_regularizer_the_smallest_model_fits(rng):
    data = rng.normal(size=20)
    assert_allclose(solve(Problem(OTHER, data)).x, np.linalg.pinv(OTHER) @ data, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_several_terms_each_with_its_own_loss(rng, solver):
    counts, noisy = rng.poisson(MATRIX @ TRUTH + 2).astype(float), rng.normal(OTHER @ TRUTH, 0.3)
    direct = rng.normal(TRUTH, 0.5)

    def objective(x):
        mean = MATRIX @ x + 2
        value = np.sum(mean - counts * np.log(mean)) + np.sum((direct - x) ** 2) / (2 * 0.5**2)
        return (
            value + 0.4 / 0.3**2 * Huber(0.4).value(abs(OTHER @ x - noisy)).sum() + SMOOTH.value(x)
        )

    problem = Problem(
        [MATRIX, OTHER, None],
        [counts, noisy, direct],
        SMOOTH,
        beta=1,
        sigma=[None, 0.3, 0.5],
        loss=["poisson", Huber(0.4), None],
        background=[2, None, None],
    )
    assert problem.value(TRUTH) - problem.value(direct) == pytest.approx(
        objective(TRUTH) - objective(direct)
    )
    assert_gradient_is_the_derivative(problem, TRUTH, rng)
    expected = minimize(objective, TRUTH, method="BFGS").x
    assert_allclose(solve(problem, solver).x.ravel(), expected, atol=2e-3)


@pytest.mark.parametrize("sigma", [(2.0, 20.0), (2.0, None), (None, None)], ids=str)
def test_two_instruments_beat_either(photo, rng, psnr, sigma):
    truth = photo[::3, ::3]
    blur, tv = Blur(truth.shape, psf.gaussian(9, 2)), Regularizer(Gradient(truth.shape), Huber())
    data = [rng.normal(blur @ truth, 2), rng.normal(truth, 20)]
    problem = Problem([blur, None], data, tv, sigma=sigma)
    both = solve(problem)
    assert both.sigma == pytest.approx((2, 20), rel=0.2)
    alone = [
        solve(Problem(a, b, tv, sigma=s))
        for a, b, s in zip([blur, None], data, (2, 20), strict=True)
    ]
    assert psnr(both, truth) > max(psnr(each, truth) for each in alone) + 0.3 * (sigma != (2, None))
    again = solve(problem.replace(beta=both.beta, sigma=both.sigma)).x
    assert np.std(again - both.x) < 0.01 * np.std(both.x)


def test_complex_linear_and_nonlinear_terms_together(rng):
    fourier = pylops.Restriction(30, np.arange(12), dtype=complex) @ pylops.signalprocessing.FFT(30)
    problem = Problem([fourier, SQUARES], [fourier @ TRUTH, TRUTH**2], real=True)
    assert_gradient_is_the_derivative(problem, rng.random(30), rng)
    assert_allclose(solve(problem, x0=np.ones(30)).x.ravel(), TRUTH, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([MATRIX, OTHER], np.ones(60)), {}, "data must be a list"),
        (([MATRIX, OTHER], [np.ones(40)]), {}, "data must have one entry"),
        (([MATRIX, OTHER], [np.ones(40)] * 2), {}, "in data term 1: data has shape"),
        (([MATRIX, None], [np.ones(40)] * 2), {}, "term 1 is for models of shape"),
        (([MATRIX] * 2, [np.ones(40)] * 2), {"sigma": [1, 0]}, "sigma must be positive"),
        (([[1, 0], [0]], [1, 2]), {}, "operator has rows of different lengths"),
        ((MATRIX, np.ones(40)), {"background": np.ones(3)}, "background has shape"),
        ((MATRIX, np.ones(40)), {"background": np.nan}, "background must be finite"),
    ],
)
def test_bad_input(arguments, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Problem(*arguments, **options)


G = Gradient(SHAPE)


@pytest.mark.parametrize(
    ("operator", "options"),
    [
        (G @ pylops.Identity(30), {}),
        (G @ pylops.MatrixMult(np.eye(30)), {}),
        (pylops.Diagonal(np.ones(60)) @ G, {}),
        (0.5 * (G @ pylops.Diagonal(np.full(30, 2.0))), {}),
        (pylops.Gradient(SHAPE, kind="forward") @ pylops.Identity(30), {}),
        (G.todense(), {"components": 2}),
    ],
)
def test_total_variation_stays_isotropic(operator, options):
    isotropic = np.linalg.norm(G @ TRUTH.reshape(SHAPE), axis=0).sum()
    assert Regularizer(operator, Huber(1e-9), **options).value(TRUTH) == pytest.approx(isotropic)


def test_the_grouping_can_be_stated():
    assert Regularizer(G, Huber(1e-9), components=1).value(TRUTH) == pytest.approx(
        np.abs(G @ TRUTH).sum()
    )
    with pytest.raises(ValueError, match="components must divide"):
        Regularizer(G, Huber(), components=7)
    with pytest.raises(ValueError, match="divisor"):
        SMOOTH / 0
