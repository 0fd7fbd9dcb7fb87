import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from invgd import ConvergenceWarning, Huber, Problem, Quadratic, Regularizer, denoise, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import IRLS, NonlinearCG, beta_path, iterate

SHAPE = (32, 32)
BLUR = Blur(SHAPE, psf.disk(2))


def lbfgs(problem, x0):
    options = {"ftol": 1e-14, "maxiter": 3000}
    return minimize(
        problem.value, x0.ravel(), jac=problem.gradient, method="L-BFGS-B", options=options
    ).x


def mlem(problem, x):
    while True:
        x *= problem.operator.H @ (problem.data / (problem.operator @ x))
        yield x


@pytest.fixture
def truth(photo):
    return photo[::4, ::4].astype(float)


@pytest.fixture
def problem(truth, rng):
    return Problem(BLUR, rng.normal(BLUR @ truth, 4), Regularizer(Gradient(SHAPE), Huber(3)))


@pytest.mark.parametrize("penalty", [Huber(3), Huber()], ids=repr)
def test_lbfgs_reaches_our_minimiser_and_gets_our_beta(problem, truth, psnr, penalty):
    problem = problem.replace(regularizer=Regularizer(Gradient(SHAPE), penalty))
    theirs = solve(problem, lbfgs)
    assert theirs.converged
    assert theirs.history["objective"] == pytest.approx(
        [problem.replace(beta=theirs.beta).value(theirs.x)]
    )
    for solver in None, NonlinearCG(tol=1e-7, max_iter=5000), IRLS(tol=1e-5, max_iter=900):
        ours = solve(problem, solver)
        assert np.linalg.norm(theirs.x - ours.x) < 0.02 * np.linalg.norm(ours.x - ours.x.mean())
        assert psnr(theirs, truth) == pytest.approx(psnr(ours, truth), abs=0.3)


def test_a_generator_gets_callbacks_and_history(truth, rng):
    counts = rng.poisson(BLUR @ truth) * (rng.random(SHAPE) > 0.01)
    problem, seen = Problem(BLUR, counts.astype(float), loss="poisson"), []
    result = solve(problem, mlem, callback=lambda so_far: seen.append(so_far.x) or len(seen) == 20)
    assert result.iterations == 20
    assert np.all(np.diff(result.history["objective"]) < 0)
    assert_allclose(result.history["objective"], [problem.value(x) for x in seen])
    assert result.x.min() > 0  # A start of zero would have stayed there.


def test_a_generator_that_never_ends_is_ended(problem):
    problem = problem.replace(regularizer=Regularizer(Gradient(SHAPE), Quadratic()), beta=0.1)

    def landweber(problem, x):
        while True:
            x = x - problem.gradient(x)
            yield x

    result = solve(problem, landweber)
    assert result.converged
    assert result.optimality < 1e-3


def test_it_serves_the_path_the_recipes_and_inner_loops(problem, truth, rng, psnr):
    path = beta_path(problem, [0.5, 5], lbfgs, x0=truth)
    assert path.misfit[0] < path.misfit[1]
    inner = iterate(problem.replace(beta=0.5), lbfgs, problem.data)
    assert_allclose(inner.x, path.results[0].x, atol=0.5)
    noisy = rng.normal(truth, 20)
    assert psnr(denoise(noisy, beta=10, solver=lbfgs), truth) > psnr(noisy, truth) + 2


@pytest.mark.parametrize(
    ("solver", "error", "cause"),
    [
        (lambda problem, x0: x0[:3], ValueError, "has shape"),
        (lambda problem, x0: None, TypeError, "the model from solver"),
        (lambda problem, x0: iter(()), ValueError, "yielded no model"),
        (NonlinearCG, TypeError, "solver must be"),
    ],
)
def test_a_faulty_solver_is_named(problem, solver, error, cause):
    with pytest.raises(error, match=cause):
        solve(problem.replace(beta=1), solver)


def test_nan_ends_the_run_with_the_last_model(problem):
    def faulty(problem, x):
        yield x + 1
        yield x * np.nan

    with pytest.warns(ConvergenceWarning, match="faulty stopped after 1 steps: diverged"):
        assert_allclose(solve(problem.replace(beta=1), faulty).x, problem.data + 1)
