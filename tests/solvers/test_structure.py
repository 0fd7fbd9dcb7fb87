"""Problems with structure are solved exactly, whatever their size."""

import gc
import tracemalloc

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solveh_banded
from scipy.optimize import isotonic_regression, lsq_linear, nnls

from invgd import Huber, Problem, Quadratic, Regularizer, psf, solve
from invgd.linalg.sparse import dense, known_matrix
from invgd.operators import Blur, Gradient, Hessian
from invgd.solvers import AugmentedLagrangian

TIGHT = AugmentedLagrangian(preconditioner="jacobi", tol=1e-4, max_iter=20_000)


@pytest.mark.parametrize(
    "operator",
    [
        *(
            Blur((7, 9), np.arange(1.0, 13).reshape(3, 4), boundary=boundary)
            for boundary in ("periodic", "reflect", "zero", "valid")
        ),
        Blur(4, np.arange(1.0, 12), boundary="reflect"),
        Gradient((5, 6), symmetric=True, spacing=(2, 3)),
        Gradient(6, coordinates=[0, 1, 3, 4, 8, 9], mask=[1, 1, 1, 2, 2, 2]),
        Hessian((4, 5, 3), axes=(0, 2)),
        pylops.Restriction(30, [20, 3, 7]) @ Blur(30, [1.0, 2, 3]),
        pylops.MatrixMult(np.arange(6.0).reshape(3, 2), otherdims=(4, 5)),
        pylops.signalprocessing.Convolve1D(200, np.arange(1.0, 8), offset=3, method="fft"),
    ],
    ids=repr,
)
def test_the_matrix_of_an_operator(operator):
    assert_allclose(dense(known_matrix(operator, is_costly=True)), operator.todense(), atol=1e-9)


@given(st.integers(0, 1000), st.sampled_from([1, 4, 20]), st.integers(-6, 6), st.booleans())
def test_a_shuffled_band_has_the_dense_solution_and_freedom(seed, reach, decades, has_sum):
    rng, size = np.random.default_rng(seed), 300
    bands = [rng.normal(size=size) for _ in range(reach + 1)]
    order = rng.permutation(size)
    A = scipy.sparse.dia_array((bands, range(reach + 1)), (size - 9, size)).tocsr()[:, order]
    D = np.vstack([np.diff(np.eye(size), axis=0)[:, order], np.full(size, 0.1 * has_sum)])
    priors = [Regularizer(rows, Quadratic()) for rows in (D[:-1], D[-1:])]
    b, weights, beta = rng.normal(size=size - 9), rng.integers(0, 3, size - 9), 10.0**decades
    result = solve(Problem(A, b, priors, beta=beta, weights=weights))
    Q, R = np.linalg.qr(np.vstack([A.toarray() * weights[:, None] ** 0.5, beta**0.5 * D]))
    exact = np.linalg.solve(R, (weights**0.5 * b) @ Q[: b.size])
    assert np.linalg.norm(result.x - exact) < 1e-4 * np.linalg.norm(exact)
    assert result.freedom == pytest.approx(np.sum(Q[: b.size] ** 2), rel=1e-4)


def test_a_long_smoother_finds_the_deep_minimum_and_matches_a_banded_solve(rng):
    size = 20_000
    truth = np.sin(np.linspace(0, 30, size))
    result = solve(
        Problem(None, b := rng.normal(truth, 0.3), Regularizer(Hessian(size), Quadratic()))
    )
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=range(3), shape=(size - 2, size))
    normal = scipy.sparse.eye_array(size) + result.beta * D.T @ D
    bands = [np.pad(normal.diagonal(k), (0, k)) for k in range(3)]
    assert_allclose(result.x, solveh_banded(bands, b, lower=True), atol=1e-4)
    assert np.std(result.x - truth) < 0.025


def test_the_path_of_a_dense_quadratic_has_the_singular_values_freedom(rng):
    t = np.linspace(0, 1, 120)
    A = 1 / (1 + 400 * np.subtract.outer(t, t) ** 2)
    b = rng.normal(A @ np.sin(7 * t), 0.05)
    path = solve(Problem(A, b, Regularizer(pylops.Identity(120), Quadratic()))).path
    U, s, _ = np.linalg.svd(A)
    kept = s**2 / (s**2 + path.beta[:, None])
    assert_allclose(path.freedom, kept.sum(axis=1), rtol=1e-4, atol=1e-6)
    assert_allclose(path.misfit**2, np.mean(((1 - kept) * (b @ U)) ** 2, axis=1), rtol=1e-4)


def test_a_long_trend_filter_meets_its_dual_conditions(rng):
    size, beta = 20_000, 300.0
    b = rng.normal(np.interp(np.linspace(0, 9, size), range(10), rng.normal(size=10)), 0.3)
    result = solve(Problem(None, b, Regularizer(Hessian(size), Huber()), beta=beta))
    dual, kinks = np.cumsum(np.cumsum(b - result.x))[:-2], np.diff(result.x, 2)
    assert result.converged
    assert result.iterations < 80
    assert np.abs(dual).max() < 1.001 * beta
    assert dual @ kinks == pytest.approx(beta * np.abs(kinks).sum(), rel=1e-3)


@pytest.mark.parametrize("size", [50, 20_000])
def test_a_monotone_fit_is_scipys(rng, size):
    b, weights = rng.normal(np.linspace(0, 1, size) ** 2, 0.2), rng.uniform(0.1, 3, size)
    rising = Regularizer(Gradient(size), pyproximal.Box(0, np.inf))
    x = solve(Problem(None, b, rising, weights=weights, bounds=(0.1, 0.8))).x
    assert_allclose(x, isotonic_regression(b, weights=weights).x.clip(0.1, 0.8), atol=1e-5)


def test_abundances_that_sum_to_one_are_those_of_each_pixel(rng):
    spectra = rng.random((12, 4))
    cube = rng.normal(spectra @ rng.dirichlet([0.3] * 4, 900).T, 0.02)
    A, total = pylops.MatrixMult(spectra, otherdims=(30, 30)), pylops.Sum((4, 30, 30), axis=0)
    x = solve(
        Problem(A, cube.ravel(), Regularizer(total, pyproximal.Box(1, 1)), bounds=(0, None))
    ).x
    each = [nnls(np.vstack([spectra, np.full(4, 1e5)]), np.append(b, 1e5))[0] for b in cube.T]
    assert_allclose(x.reshape(4, -1).T, each, atol=1e-5)


@pytest.mark.parametrize("size", [140, 600])
def test_a_bounded_blur_is_scipys(rng, size):
    A = Blur(size, np.hanning(9), boundary="zero")
    b = rng.normal(A @ (1.0 * (rng.random(size) < 0.2)), 0.1)
    exact = lsq_linear(A.todense(), b, (0, 0.8), "bvls").x
    assert_allclose(solve(Problem(A, b, bounds=(0, 0.8))).x, exact, atol=1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("loss", [None, Huber(0.2)])
def test_grouped_magnitudes_in_a_band_match_the_iteration(rng, dtype, loss):
    b = rng.normal(np.tri(60, 5, -20), 0.2) + (dtype is complex) * 1j * rng.normal(0, 0.2, (60, 5))
    prior = Regularizer(Gradient(b.shape), Huber(0.02))
    problem = Problem(None, b if dtype is complex else b.real, prior, beta=0.3, loss=loss)
    direct = solve(problem)
    assert direct.iterations < 30
    assert_allclose(direct.x, solve(problem, TIGHT).x, atol=5e-3)


def lasso(rng, rows=150, size=1500):
    A, truth = rng.normal(size=(rows, size)), np.zeros(size)
    truth[rng.choice(size, 8, replace=False)] = rng.choice([-1, 1, 2], 8)
    return A, rng.normal(A @ truth, 0.1), truth


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("bounds", [None, (0, None), (-0.5, 1.5)])
def test_a_lasso_meets_its_conditions_with_exact_zeros(rng, form, bounds):
    A, b, _ = lasso(rng)
    slopes = rng.uniform(4, 8, 1500)
    result = solve(Problem(form(A), b, pyproximal.L1(slopes), beta=1.0, bounds=bounds))
    x, (low, high) = result.x, bounds or (None, None)
    v = x + (b - A @ x) @ A / 150
    assert result.products < 100
    assert_allclose(x, (v - v.clip(-slopes / 150, slopes / 150)).clip(low, high), atol=3e-4)
    assert np.count_nonzero(x) < 150


@pytest.mark.parametrize("kind", ["plain", "elastic", "robust", "complex", "soft"])
def test_a_sparse_model_has_no_gradient_left(rng, kind):
    A, b, _ = lasso(rng)
    prior = Regularizer(pylops.Identity(1500), Huber(0.05 if kind == "soft" else 1e-5))
    prior += float(kind == "elastic") * Regularizer(pylops.Identity(1500), Quadratic())
    b = b * (1 + 1j) if kind == "complex" else b
    problem = Problem(A, b, prior, beta=5.0, loss=Huber(1.0) if kind == "robust" else None)
    result = solve(problem, AugmentedLagrangian(tol=1e-4 if kind == "complex" else 0.01))
    pull = 5 * np.linalg.norm(prior.gradient(result.x))
    assert kind == "complex" or np.linalg.norm(problem.gradient(result.x)) < 0.02 * pull
    assert problem.value(result.x) < 1.001 * problem.value(solve(problem, TIGHT).x)


def test_beta_is_chosen_for_a_lasso(rng):
    A, b, truth = lasso(rng)
    result = solve(Problem(A, b, Regularizer(pylops.Identity(1500), Huber())))
    assert np.linalg.norm(result.x - truth) < 0.05 * np.linalg.norm(truth)


def test_a_factorisation_that_would_fill_in_is_not_begun(rng):
    size = 20_000
    A = scipy.sparse.random_array((size, size), density=3 / size, rng=rng) + scipy.sparse.eye_array(
        size
    )
    problem = Problem(A, rng.normal(size=size), Regularizer(Gradient(size), Quadratic()), beta=1)
    solve(Problem(Blur((20, 20), psf.disk(1)), np.ones((20, 20))), TIGHT)
    tracemalloc.start()
    try:
        assert solve(problem).converged
        assert tracemalloc.get_traced_memory()[1] < 400 * problem.data.nbytes
    finally:
        tracemalloc.stop()


def test_a_result_keeps_no_factorisation(rng):
    problem = Problem(
        rng.normal(size=(300, 300)),
        rng.normal(size=300),
        Regularizer(Gradient(300), Quadratic()),
        beta=1,
    )
    solve(problem)
    tracemalloc.start()
    try:
        results = [solve(problem) for _ in range(5)]
        assert all(result.freedom > 200 for result in results)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 8 * 300**2
    finally:
        tracemalloc.stop()
