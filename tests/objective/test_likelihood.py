"""A user's likelihood is treated as our losses are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from invgd import Huber, Problem, Quadratic, Regularizer, solve, uncertainty
from invgd.operators import Gradient
from invgd.solvers import AugmentedLagrangian, NonlinearCG


class Counts:
    def value(self, y, b):
        return y - b * np.log(y)

    def gradient(self, y, b):
        return 1 - b / y

    def curvature(self, y, b):
        return b / y**2


class LogCounts:
    def value(self, y, b):
        return np.exp(y) - b * y

    def gradient(self, y, b):
        return np.exp(y) - b

    def curvature(self, y, b):
        return np.exp(y)


class Logistic:
    def value(self, y, b):
        return np.logaddexp(0, y) - b * y

    def gradient(self, y, b):
        return expit(y) - b

    def curvature(self, y, b):
        return expit(y) * expit(-y)


class Student:
    def value(self, y, b):
        return 2 * np.log1p((y - b) ** 2 / 0.03)

    def gradient(self, y, b):
        return 4 * (y - b) / (0.03 + (y - b) ** 2)

    def curvature(self, y, b):
        return 4 * (0.03 - (y - b) ** 2) / (0.03 + (y - b) ** 2) ** 2


DRAWS = {
    Counts: lambda rng, y: rng.poisson(y),
    LogCounts: lambda rng, y: rng.poisson(np.exp(y)),
    Logistic: lambda rng, y: rng.random(y.shape) < expit(y),
    Student: lambda rng, y: y + 0.1 * rng.standard_t(3, y.shape),
}
TRUTH = 1.5 * np.sin(np.linspace(0, 7, 600))
SMOOTH = Regularizer(Gradient(600), Quadratic())


@pytest.mark.parametrize("kind", [LogCounts, Logistic, Student])
@pytest.mark.parametrize(
    "solver", [None, AugmentedLagrangian(preconditioner="cosine", tol=1e-3), NonlinearCG(tol=1e-8)]
)
def test_the_minimiser_is_scipys(rng, kind, solver):
    b, loss = DRAWS[kind](rng, TRUTH).astype(float), kind()
    D = np.diff(np.eye(600), axis=0)
    exact = minimize(
        lambda x: loss.value(x, b).sum() + 200 * np.sum(np.diff(x) ** 2),
        TRUTH,
        jac=lambda x: loss.gradient(x, b) + 400 * np.diff(x) @ D,
        method="L-BFGS-B",
        tol=1e-13,
    ).x
    assert_allclose(
        solve(Problem(None, b, SMOOTH, loss=loss, beta=400), solver).x, exact, atol=0.02
    )


@pytest.mark.parametrize("kind", [LogCounts, Logistic, Student])
def test_beta_is_chosen(rng, kind):
    problem = Problem(None, DRAWS[kind](rng, TRUTH).astype(float), SMOOTH, loss=kind())
    result = solve(problem)
    others = (solve(problem.replace(beta=result.beta * 3.0**k)).x for k in range(-3, 4))
    assert np.std(result.x - TRUTH) < 1.5 * min(np.std(x - TRUTH) for x in others)


@pytest.mark.parametrize("beta", [0.3, "auto"])
def test_a_copy_of_the_poisson_loss_gives_what_ours_does(rng, beta):
    truth = np.repeat([4.0, 30, 10, 50], 40)
    A = np.exp(-(np.subtract.outer(np.arange(160), np.arange(160)) ** 2) / 8) / 5
    tv = Regularizer(Gradient(160), Huber())
    problem = Problem(A, rng.poisson(A @ truth), tv, beta=beta, bounds=(0, None))
    ours, theirs = (solve(problem.replace(loss=loss)).x for loss in ("poisson", Counts()))
    assert np.std(ours - theirs) < (0.05 if beta == "auto" else 1e-3) * np.std(ours)


def test_logistic_regression_has_the_textbooks_error_bars(rng):
    X = np.c_[np.ones(400), rng.normal(size=(400, 2))]
    problem = Problem(X, 1.0 * DRAWS[Logistic](rng, X @ [0.3, 1, -2]), loss=Logistic())
    result = solve(problem)
    p = expit(X @ result.x)
    assert_allclose((p - problem.data) @ X, 0, atol=1e-5)
    fisher = np.linalg.inv(X.T * (p * (1 - p)) @ X).diagonal() ** 0.5
    assert_allclose(uncertainty(problem, result).std, fisher, rtol=0.15)


def test_slips_are_named():
    class Summed(LogCounts):
        def value(self, y, b):
            return super().value(y, b).sum()

    class Partial:
        value, gradient = LogCounts.value, LogCounts.gradient

    with pytest.raises(ValueError, match="do not sum"):
        Problem(None, np.ones(5), loss=Summed())
    with pytest.raises(TypeError, match="curvature"):
        Problem(None, np.ones(5), loss=Partial())
    with pytest.raises(ValueError, match="sigma has no meaning"):
        Problem(None, np.ones(5), loss=LogCounts(), sigma=1)
