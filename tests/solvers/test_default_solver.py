"""When the default solver says converged, the problem is solved."""

import warnings

import convex
import first_kind
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from forward_models import projections
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from invgd import ConvergenceWarning, Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient
from invgd.solvers import AugmentedLagrangian, NonlinearCG

RECIPES = st.builds(
    convex.Recipe,
    seed=st.integers(0, 1000),
    unknowns=st.integers(3, 40),
    data_per_unknown=st.sampled_from([0.3, 1, 3]),
    rank_share=st.sampled_from([0.5, 1]),
    condition=st.floats(0, 10),
    scale=st.floats(-6, 6),
    level=st.sampled_from([0, 10, 1e5]),
    beta=st.floats(-11, 1),
    on_differences=st.booleans(),
    penalty=st.sampled_from(["quadratic", "bounded", "huber", "adaptive"]),
)
ITERATIVE = AugmentedLagrangian(preconditioner=None, max_iter=400)


def quietly(problem, solver=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(problem, solver)


def relative(x, truth):
    return np.linalg.norm(np.ravel(x) - np.ravel(truth)) / np.linalg.norm(truth)


def sparse_case(rng, rows, columns, count, sigma):
    matrix, truth = rng.normal(size=(rows, columns)) / rows**0.5, np.zeros(columns)
    truth[rng.permutation(columns)[:count]] = rng.normal(size=count)
    sparsity = Regularizer(pylops.Identity(columns), Huber())
    return Problem(matrix, rng.normal(matrix @ truth, sigma), sparsity), truth


@pytest.mark.parametrize("solver", [None, ITERATIVE], ids=["newton", "cg"])
@settings(max_examples=40)
@given(RECIPES)
def test_converged_means_within_a_hundredth(solver, recipe):
    problem = convex.problem_of(recipe)
    result = quietly(problem, solver)
    distance = convex.distance_from_minimiser(problem, result.x)
    assert not result.converged or distance is None or distance < 0.01


def test_nearly_all_convex_problems_converge_to_a_confirmed_minimiser():
    problems = [convex.problem_of(convex.drawn(seed, 40)) for seed in range(60)]
    results = [quietly(problem) for problem in problems]
    distances = [
        convex.distance_from_minimiser(p, r.x) for p, r in zip(problems, results, strict=True)
    ]
    assert np.mean([result.converged for result in results]) >= 0.95
    assert sum(distance is not None and distance < 0.01 for distance in distances) >= 50


@pytest.mark.parametrize("size", [100, 500])
@pytest.mark.parametrize(("name", "beta"), [("foxgood", 5e-9), ("gravity", 1e-6)])
def test_tikhonov_at_a_small_beta(rng, name, beta, size):
    matrix, truth = first_kind.PROBLEMS[name](size)
    data = matrix @ truth * (1 + rng.normal(0, 1e-3, size))
    exact = np.linalg.solve(matrix.T @ matrix + beta * np.eye(size), matrix.T @ data)
    opaque = scipy.sparse.linalg.aslinearoperator(matrix)
    problem = Problem(opaque, data, Regularizer(pylops.Identity(size), Quadratic()), beta=beta)
    assert relative(solve(problem).x, exact) < 0.01
    by_cg = solve(problem, NonlinearCG(tol=0, max_iter=300, preconditioner="auto")).x
    assert relative(by_cg, exact) < 0.01


@pytest.fixture(scope="module")
def scan():
    truth = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((8, 8)))
    matrix = projections(32, 16).A.astype(float)
    return matrix, truth, np.random.default_rng(1).normal(0, 0.1, matrix.shape[0])


@pytest.mark.parametrize(("level", "scale"), [(1000, 1), (0, 1e-5), (-30, 1e4)])
def test_level_and_scale_change_nothing(scan, level, scale):
    matrix, truth, noise = scan
    tv = Regularizer(Gradient(truth.shape), Huber())
    usual = solve(Problem(matrix, matrix @ truth.ravel() + noise, tv, sigma=0.1))
    data = scale * (matrix @ (truth + level).ravel() + noise)
    moved = solve(Problem(scale * matrix, data, tv, sigma=0.1 * scale))
    assert moved.beta == pytest.approx(usual.beta * scale**2, rel=0.05)
    assert_allclose(moved.x - level, usual.x, atol=0.01)
    assert relative(usual.x, truth) < 0.03
    assert 0 < moved.optimality < 0.01


def test_single_precision_on_a_large_level(scan):
    matrix, truth, noise = scan
    tv = Regularizer(Gradient(truth.shape), Huber())
    data = np.float32(matrix @ (truth + 1000).ravel() + noise)
    single = solve(Problem(matrix.astype(np.float32), data, tv, beta=0.3))
    assert single.x.dtype == np.float32
    double = solve(Problem(matrix, data.astype(float), tv, beta=0.3)).x
    assert relative(single.x - 1000, double - 1000) < 0.01


@pytest.mark.parametrize(
    "solver", [None, NonlinearCG(tol=1e-9, max_iter=150, preconditioner="auto")], ids=repr
)
def test_the_limit_of_single_precision_is_no_divergence(solver):
    t = np.arange(64)
    matrix = np.exp(-0.5 * ((t[:, None] - t) / 2) ** 2) / 5
    smooth = Regularizer(Gradient(64), Quadratic())
    for seed in range(12):
        data = np.random.default_rng(seed).normal(matrix @ np.repeat([0, 2.0, 1, 3], 16), 0.02)
        result = quietly(Problem(np.float32(matrix), np.float32(data), smooth, beta=4e-4), solver)
        assert "diverged" not in result.message
        assert relative(result.x, solve(Problem(matrix, data, smooth, beta=4e-4)).x) < 0.01


def test_optimality_tells_a_short_step_from_a_solution(rng):
    problem, _ = sparse_case(rng, 40, 100, 8, 1e-4)
    problem = problem.replace(beta=1e-6)
    stalled = solve(problem, NonlinearCG(tol=2e-5))
    assert stalled.converged
    assert stalled.optimality > 0.3
    assert solve(problem).optimality < 0.01


@pytest.mark.parametrize("sigma", [0, 1e-6, 1e-3])
@pytest.mark.parametrize("is_given", [False, True])
def test_sparse_recovery(rng, sigma, is_given):
    problem, truth = sparse_case(rng, 40, 100, 8, sigma)
    assert relative(solve(problem.replace(sigma=sigma if is_given else None)).x, truth) < 0.03


def test_a_large_sparse_problem_at_a_tiny_beta_needs_no_matrix(rng):
    problem, truth = sparse_case(rng, 150, 500, 20, 1e-6)
    result = solve(problem.replace(beta=1e-7), AugmentedLagrangian(preconditioner=None))
    assert relative(result.x, truth) < 0.01


def test_total_variation_of_a_long_signal(rng):
    data = rng.normal(np.repeat(rng.normal(size=20), 200), 0.5)
    x = solve(Problem(None, data, Regularizer(Gradient(4000), Huber()), beta=4)).x
    # At the minimiser, the running sum of the residual is β times the sign of each jump.
    pull, jumps = np.cumsum(x - data)[:-1] / 4, np.diff(x)
    assert np.abs(pull).max() < 1.03
    assert_allclose(pull[np.abs(jumps) > 0.02], np.sign(jumps[np.abs(jumps) > 0.02]), atol=0.03)


def test_a_beta_that_precision_cannot_resolve_is_not_called_solved(rng):
    matrix, truth = first_kind.shaw(60)
    ridge = Regularizer(pylops.Identity(60), Quadratic())
    problem = Problem(matrix, rng.normal(matrix @ truth, 0.01), ridge, beta=1e-24)
    with pytest.warns(ConvergenceWarning, match="stopped"):
        result = solve(problem, AugmentedLagrangian(max_iter=200))
    assert not result.converged


def test_history_holds_the_true_objective(scan):
    matrix, truth, noise = scan
    both = Regularizer(Gradient(truth.shape), Huber(0.01))
    both += 0.1 * Regularizer(pylops.Identity(truth.shape), Quadratic())
    problem = Problem(matrix, matrix @ truth.ravel() + noise, both, beta=1e-3, loss=Huber(0.05))
    seen = []
    solve(problem, callback=lambda so_far: seen.append(so_far) or len(seen) == 25)
    values = [problem.value(result.x) for result in seen]
    assert_allclose(seen[-1].history["objective"], values, rtol=1e-6)


def test_a_complex_model_of_real_data():
    synthesis = pylops.signalprocessing.FFT(60, nfft=128, real=True).H
    spectrum = np.zeros(65, complex)
    spectrum[[5, 21]] = 1, 1j
    signal, kept = synthesis @ spectrum, np.sort(np.random.default_rng(0).permutation(60)[:32])
    operator = pylops.Restriction(60, kept) @ synthesis
    problem = Problem(operator, signal[kept], Regularizer(pylops.Identity(65), Huber()), beta=1e-4)
    for solver in None, AugmentedLagrangian(preconditioner="jacobi"):
        assert relative(synthesis @ solve(problem, solver).x, signal) < 0.03


class OnlyForward(pylops.LinearOperator):
    def __init__(self):
        super().__init__(dtype=np.dtype(float), shape=(5, 5))

    def _matvec(self, x):
        return np.cumsum(x)


@pytest.mark.parametrize(
    "operator",
    [
        OnlyForward(),
        pylops.FunctionOperator(np.cumsum, 5, 5),
        scipy.sparse.linalg.LinearOperator((5, 5), np.cumsum),
    ],
    ids=["subclass", "function", "scipy"],
)
@pytest.mark.parametrize("x0", [None, np.ones(5)])
def test_a_missing_adjoint_is_named(operator, x0):
    problem = Problem(operator, np.arange(5.0), Regularizer(Gradient(5), Huber()), beta=1)
    with pytest.raises(TypeError, match="has no adjoint"):
        solve(problem, x0=x0)


@given(st.integers(0, 1000), st.floats(0, 5), st.booleans())
def test_minimum_in_a_box(seed, condition, is_one_sided):
    rng = np.random.default_rng(seed)
    matrix = np.logspace(0, -condition, 20)[:, None] * np.linalg.qr(rng.normal(size=(20, 20)))[0]
    target, low = rng.normal(size=20), -rng.random(20).round(1)
    high = np.full(20, np.inf) if is_one_sided else rng.random(20) + 0.01
    found = solve(Problem(matrix, target, bounds=(low, high))).x
    exact = lsq_linear(matrix, target, (low, high), "bvls", tol=1e-14, max_iter=1000).x
    assert relative(found, exact) < 1e-3


def test_a_level_that_nothing_decides_stays_at_the_reference(rng):
    truth = 1 + np.kron(rng.random((6, 6)), np.ones((30, 30)))
    A, prior = Gradient(truth.shape, axes=0), Gradient(truth.shape)
    edges = Regularizer(prior, Huber(), reference=np.full(truth.shape, truth.mean()))
    x = solve(Problem(A, rng.normal(A @ truth, 0.05), edges, beta=0.05)).x
    assert x.mean() == pytest.approx(truth.mean(), abs=1e-6)
