"""Each fast path against the plain one, which an opaque copy of the operator forces."""

import numpy as np
import pylops
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from invgd import Cauchy, Charbonnier, Huber, Lp, Problem, Quadratic, Regularizer, Tukey, solve
from invgd.objective.frozen.spectral import SpectralState
from invgd.objective.frozen.swept import SweptState
from invgd.objective.frozen.terms import FusedPenalty
from invgd.operators import Blur, Gradient, Hessian, NonlocalGradient
from invgd.solvers import GradientDescent, NonlinearCG

opaque = pylops.LinearOperator
PENALTIES = [Huber(0.5), Tukey(1.0), Charbonnier(0.3), Cauchy(), Lp(1.5, 0.1), Quadratic(), Tukey()]
SOLVERS = [GradientDescent(tol=0, max_iter=4), NonlinearCG(tol=0, max_iter=4)]
OPERATORS = {
    "gradient": lambda x, axes: Gradient(x.shape, axes=axes, spacing=range(1, len(axes) + 1)),
    "symmetric": lambda x, axes: Gradient(x.shape, axes=axes, symmetric=True),
    "hessian": lambda x, axes: Hessian(x.shape, axes=axes),
    "nonlocal": lambda x, axes: NonlocalGradient(x.real, channel_axis=0),
}


def assert_same_steps(fast, plain, solver):
    first, second = solve(fast, solver), solve(plain, solver)
    assert_allclose(first.x, second.x, atol=1e-6)
    for name in first.history.keys() - {"seconds", "products"}:
        assert_allclose(first.history[name], second.history[name], rtol=1e-5, atol=1e-9)


def fused_and_plain(data, kind, penalty, **options):
    operator = OPERATORS[kind](data, tuple(range(1, data.ndim)))
    channels = {"channel_axis": 0, "channel_weights": range(1, len(data) + 1)}
    return [
        Problem(None, data, Regularizer(each, penalty, **channels), beta=0.7, **options)
        for each in (operator, opaque(operator))
    ]


@pytest.mark.parametrize("kind", OPERATORS)
@given(
    st.integers(1, 2),
    st.lists(st.integers(1, 9), min_size=1, max_size=3).filter(lambda grid: np.prod(grid) > 5),
    st.sampled_from(PENALTIES),
    st.sampled_from(SOLVERS),
    st.booleans(),
)
@pytest.mark.slow
def test_fused_kernels(kind, channels, grid, penalty, solver, weighted):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(channels, *grid))
    weights = rng.uniform(0.5, 2, data.shape) if weighted else None
    fast, plain = fused_and_plain(data, kind, penalty, weights=weights)
    assert isinstance(solver.start(fast.lowered(), data.flatten()).state.penalties[0], FusedPenalty)
    assert_same_steps(fast, plain, solver)


@pytest.mark.parametrize("kind", OPERATORS)
def test_fused_kernels_on_complex_models(rng, kind):
    data = rng.normal(size=(2, 7, 9)) + 1j * rng.normal(size=(2, 7, 9))
    assert_same_steps(*fused_and_plain(data, kind, Huber(0.5)), SOLVERS[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("shape", [(1, 1300, 611), (2, 90, 53, 83), (1, 800_001)], ids=str)
def test_blocks_join_without_seams(rng, kind, shape):
    """These are large enough to be shared among threads."""
    assert_same_steps(*fused_and_plain(rng.normal(size=shape), kind, Huber(0.5)), SOLVERS[1])


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("shape", [(2, 6, 7), (1, 4, 3, 5), (1, 9)], ids=str)
@pytest.mark.parametrize("weights", [None, 1.0])
def test_jacobi_steps_divide_by_the_true_diagonal(rng, kind, shape, weights):
    data = rng.normal(size=shape)
    problem, _ = fused_and_plain(data, kind, Huber(0.5), weights=weights)
    x, velocity = data.ravel(), 0
    for _ in range(3):
        matrix = np.eye(x.size) + 0.7 * problem.regularizer.diffusion(x).todense()
        velocity = 0.3 * velocity + (matrix @ x - data.ravel()) / np.diag(matrix)
        x = x - 0.4 * velocity
    solver = GradientDescent(0.4, momentum=0.3, preconditioner="jacobi", tol=0, max_iter=3)
    assert_allclose(solve(problem, solver).x.ravel(), x, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1100, 1000), (1, 700, 40, 45)], ids=str)
def test_sweep_joins_blocks_and_slides_its_window(rng, shape):
    data = rng.normal(size=shape)
    swept, unswept = (
        fused_and_plain(data, "symmetric", Huber(0.5), weights=w)[0] for w in (None, 1)
    )
    jacobi = GradientDescent(1.0, momentum=0.4, preconditioner="jacobi", tol=0, max_iter=3)
    for solver in SOLVERS[0], jacobi:
        assert_same_steps(swept, unswept, solver)


def test_plain_denoising_takes_the_single_sweep(rng):
    data = rng.normal(size=(1, 8, 8))
    fast, plain = fused_and_plain(data, "gradient", Huber(0.5))
    assert isinstance(SOLVERS[0].start(fast.lowered(), data.flatten()).state, SweptState)
    assert_same_steps(fast, plain, GradientDescent(0.01, momentum=0.5, tol=0, max_iter=3))


@pytest.mark.parametrize("shape", [(12, 10), (9, 7), (11,), (4, 5, 6)], ids=str)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("solver", SOLVERS, ids=["lsd", "cg"])
def test_fourier_coordinates(rng, shape, weighted, solver):
    blur, data = Blur(shape, rng.random((3,) * len(shape))), rng.normal(size=shape)
    tv = Regularizer(Gradient(shape), Huber(0.5))
    weights = rng.random(shape) if weighted else None
    fast = Problem(blur, data, tv, beta=0.3, weights=weights)
    assert isinstance(solver.start(fast.lowered(), data.flatten()).state, SpectralState)
    plain = solve(Problem(opaque(blur), data, tv, beta=0.3, weights=weights), solver, x0=data)
    assert_allclose(solve(fast, solver).x, plain.x, atol=1e-9)
    assert_allclose(solve(fast, solver).history["misfit"], plain.history["misfit"])
