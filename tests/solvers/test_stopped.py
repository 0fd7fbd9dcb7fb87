"""A solve that is cut short keeps its work."""

import itertools
import pickle

import numpy as np
import pylops
import pytest

from invgd import ConvergenceWarning, Huber, Interrupted, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient, NonlinearOperator
from invgd.solvers import IRLS, GradientDescent

TRUTH = np.kron([[0.0, 2, 1], [3, 0, 2], [1, 3, 0]], np.ones((30, 30)))
BLUR = Blur(TRUTH.shape, psf.disk(4), boundary="reflect")
DATA = np.random.default_rng(0).normal(BLUR @ TRUTH, 0.03).ravel()
TV = Regularizer(Gradient(TRUTH.shape), Huber())


def faulty(fault, call, **options):
    calls = itertools.count()

    def forward(x):
        return fault(BLUR.matvec(x)) if next(calls) == call else BLUR.matvec(x)

    A = pylops.FunctionOperator(forward, BLUR.rmatvec, TRUTH.size, TRUTH.size)
    return Problem(A, DATA, TV, **options)


def interrupt(y):
    raise KeyboardInterrupt


def is_useful(result):
    return np.std(result.x - TRUTH) < 0.8 * np.std(DATA - TRUTH.ravel()) and not result.converged


CASES = [(None, "auto", 90), (None, 0.003, 25), (IRLS(), 0.003, 60), (GradientDescent(), 0.003, 25)]


@pytest.mark.parametrize(("solver", "beta", "call"), CASES)
def test_ctrl_c_carries_the_result_so_far(solver, beta, call):
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(faulty(interrupt, call, beta=beta), solver)
    assert caught.type is Interrupted
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert is_useful(result)
    assert solve(Problem(BLUR, DATA, TV, beta=result.beta), x0=result.x).converged


def test_ctrl_c_before_any_step_carries_the_start():
    with pytest.raises(Interrupted) as caught:
        solve(faulty(interrupt, 0))
    assert (caught.value.result.iterations, caught.value.result.x.shape) == (0, TRUTH.shape)


@pytest.mark.parametrize(("solver", "beta", "call"), CASES)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_operator_that_turns_nan_is_named(solver, beta, call, value):
    problem = faulty(lambda y: np.append(value, y[1:]), call, beta=beta)
    with pytest.warns(ConvergenceWarning, match="FunctionOperator"):
        assert is_useful(solve(problem, solver))


@pytest.mark.parametrize("most", [1, 30, 150])
def test_a_budget_of_products_is_kept(most):
    with pytest.warns(ConvergenceWarning, match="max_products"):
        result = solve(faulty(None, -1), max_products=most)
    assert result.products == most
    assert np.isfinite(result.x).all()
    assert is_useful(result) or most < 150


def test_a_budget_counts_simulations_too():
    calls = []
    t = np.linspace(0, 3, 50)
    model = NonlinearOperator(lambda p: calls.append(p) or p[0] * np.exp(-p[1] * t), None, 2, 50)
    with pytest.warns(ConvergenceWarning, match="max_products"):
        solve(Problem(model, 3 * np.exp(-2 * t)), x0=[1, 0.1], max_products=9)
    assert len(calls) == 9


def test_a_budget_of_seconds_ends_a_run_and_an_ample_one_changes_nothing():
    problem = Problem(BLUR, DATA, TV, beta=0.003)
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        assert solve(problem, max_seconds=1e-9).iterations == 0
    assert np.array_equal(solve(problem, max_seconds=1e6, max_products=10**6).x, solve(problem).x)


@pytest.mark.parametrize("budget", [{"max_products": 0}, {"max_seconds": -1}])
def test_a_budget_must_be_positive(budget):
    with pytest.raises(ValueError, match=next(iter(budget))):
        solve(Problem(BLUR, DATA, TV), **budget)


def test_a_small_change_far_from_the_minimiser_is_told():
    result = solve(Problem(BLUR, DATA, TV, beta=1e-4), GradientDescent("sd", tol=1e-2))
    assert result.optimality > 0.5
    assert "far from the minimiser" in result.message
