"""Several unknowns, and a weight for each prior."""

import pickle

import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Blur, Gradient, Hessian, NonlinearOperator
from invgd.solvers import IRLS, SplitBregman

RNG = np.random.default_rng(0)
FIRST, SECOND, DATA = RNG.normal(size=(40, 12)), RNG.normal(size=(40, 5)), RNG.normal(size=40)
SMOOTH, SMALL = Regularizer(Gradient((3, 4)), Quadratic()), Regularizer(np.eye(5), Quadratic())
OPERATORS, PRIORS = {"a": FIRST, "b": SECOND}, {"a": SMOOTH, "b": SMALL}


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def by_generator(problem, x):
    yield x - np.linalg.solve(problem.hessian(x).todense(), problem.gradient(x))


@pytest.mark.parametrize("solver", [None, IRLS(tol=1e-9), by_generator])
def test_it_is_the_dense_solution(solver):
    both, D = np.c_[FIRST, 1e4 * SECOND], Gradient((3, 4)).todense()
    pull = np.r_[np.zeros(12), np.full(5, 3e8 * 2e-4)]
    right = np.linalg.solve(
        both.T @ both + block_diag(2 * D.T @ D, 3e8 * np.eye(5)), both.T @ DATA + pull
    )
    priors = {"b": Regularizer(np.eye(5), Quadratic(), reference=2e-4), "a": SMOOTH}
    problem = Problem({"a": FIRST, "b": 1e4 * SECOND}, DATA, priors, beta={"a": 2, "b": 3e8})
    found = solve(pickle.loads(pickle.dumps(problem)), solver)
    assert found.x["a"].shape == (3, 4)
    assert found.beta == {"a": 2, "b": 3e8}
    assert_allclose(np.r_[found.x["a"].ravel(), found.x["b"]], right, rtol=1e-4)
    assert np.abs(problem.gradient(found.x)["a"]).max() < 1e-4


def test_bounds_starts_and_callbacks_are_by_name():
    seen = []
    problem = Problem(OPERATORS, DATA, {"a": SMOOTH, "b": None}, bounds={"b": (0.1, 0.3)}, beta=1)
    found = solve(problem, x0={"b": 0.2}, callback=seen.append)
    assert found.x["a"].min() < 0
    assert found.x["b"].min() == 0.1
    assert_allclose(seen[-1].x["a"], found.x["a"])
    assert seen[0].beta == found.beta == {"a": 1, "b": 0}
    assert "a 3×4 float64, b 5 float64" in repr(found)
    assert len(found.plot().axes) > 2


def test_the_unit_of_one_field_matters_to_neither(rng):
    s = np.linspace(0, 1, 100)
    blur = np.exp(-((s[:, None] - s) ** 2) / 0.0008) / 5
    smooth, blocky = np.sin(2 * np.pi * s), np.repeat([0, 1, 0.3, 0.8, 0], 20)
    first, second = np.kron([[1], [1], [0.5]], blur), np.kron([[0.5], [-0.3], [1]], blur)
    b = rng.normal(first @ smooth + second @ blocky, 0.02)
    priors = {
        "a": Regularizer(Gradient(100), Quadratic()),
        "b": Regularizer(Gradient(100), Huber()),
    }
    plain, other = (
        solve(Problem({"a": first, "b": second / unit}, b, priors)) for unit in (1, 1e6)
    )
    assert error(plain.x["a"], smooth) < 0.03
    assert error(plain.x["b"], blocky) < 0.05
    assert_allclose(other.x["a"], plain.x["a"], atol=1e-3)
    assert_allclose(other.x["b"] / 1e6, plain.x["b"], atol=1e-3)


def spectrum(rng, height, sparsity):
    s, line = np.linspace(0, 1, 500), np.exp(-(np.arange(-6, 7) ** 2) / 4)
    peaks, ground = (
        height * rng.uniform(1, 5, 500) * (np.arange(500) % 47 == 20),
        5 + 3 * np.sin(4 * s),
    )
    A = Blur(500, line, boundary="reflect")
    priors = {"peaks": sparsity, "ground": Regularizer(Hessian(500), Quadratic())}
    b = rng.normal(A @ peaks + ground, 0.05)
    return (
        Problem({"peaks": A, "ground": None}, b, priors, bounds={"peaks": (0, None)}),
        peaks,
        ground,
    )


@pytest.mark.slow
def test_peaks_are_told_from_their_background_and_the_weights_can_be_passed_back(rng):
    problem, peaks, ground = spectrum(rng, 1, pyproximal.L1())
    found = solve(problem)
    assert error(found.x["peaks"], peaks) < 0.1
    assert error(found.x["ground"], ground) < 0.01
    assert np.mean(found.x["peaks"] == 0) > 0.5
    assert error(solve(problem.replace(beta=found.beta)).x["peaks"], found.x["peaks"]) < 0.02
    assert list(found.history["beta"][-1]) == list(found.beta.values())


def test_an_unknown_that_is_lost_is_named(rng):
    problem, _, _ = spectrum(rng, 0, Regularizer(pylops.Identity(500), Huber()))
    with pytest.warns(UserWarning, match="'peaks' came out as zero"):
        solve(problem.replace(beta={"peaks": 10}))


def test_a_nonlinear_unknown_beside_a_linear_one_in_two_sets_of_data(rng):
    s = np.linspace(0, 1, 80)
    line = NonlinearOperator(
        lambda p: p[0] * np.exp(-(((s - p[1] / 1e6) / 0.03) ** 2)), None, 2, 80
    )
    b = rng.normal([line([2, 4e5]) + np.sin(3 * s), 2 * np.sin(3 * s)], 0.02)
    operators = [{"line": line, "ground": None}, {"ground": 2 * np.eye(80)}]
    priors = {"line": None, "ground": Regularizer(Hessian(80), Quadratic())}
    found = solve(Problem(operators, list(b), priors, sigma=0.02), x0={"line": [1, 4.2e5]})
    assert_allclose(found.x["line"], [2, 4e5], rtol=0.02)


def test_a_prior_may_couple_unknowns_and_bring_in_its_own():
    D = Gradient(40)
    tie = Regularizer({"u": D, "slope": -pylops.Identity(40)}, Quadratic())
    found = solve(
        Problem({"u": None}, DATA, [tie, 5 * Regularizer({"slope": D}, Quadratic())], beta=2)
    )
    rows = np.block(
        [
            [np.eye(40), np.zeros((40, 40))],
            [2**0.5 * D.todense(), -(2**0.5) * np.eye(40)],
            [np.zeros((40, 40)), 10**0.5 * D.todense()],
        ]
    )
    right = np.linalg.lstsq(rows, np.pad(DATA, (0, 80)))[0]
    assert_allclose(np.r_[found.x["u"], found.x["slope"]], right, atol=1e-6)


def test_two_weights_come_near_the_best_pair_and_a_fixed_one_stays(rng):
    truth = np.repeat(rng.normal(size=8), 2)[:, None] + np.linspace(0, 0.2, 24)
    priors = [Regularizer(Gradient(truth.shape, axes=axis), Quadratic()) for axis in (0, 1)]
    problem = Problem(None, rng.normal(truth, 0.3), priors, beta=["auto", "auto"])
    grid = [[a, b] for a in (0.01, 0.1, 1) for b in (1, 10, 100, 1000)]
    best = min(error(solve(problem.replace(beta=pair)).x, truth) for pair in grid)
    assert (
        error(solve(problem).x, truth)
        < 1.2 * best
        < error(solve(problem.replace(beta="auto")).x, truth)
    )
    held = solve(problem.replace(beta=[0.03, "auto"]))
    assert held.beta[0] == 0.03
    assert error(held.x, truth) < 1.2 * best


@pytest.mark.parametrize("solver", [None, SplitBregman()])
def test_a_list_of_numbers_is_the_weighted_sum(solver):
    first, second = Regularizer(Gradient(40), Huber(0.1)), Regularizer(Hessian(40), Huber(0.1))
    listed = solve(Problem(None, DATA, [first, second], beta=[0.2, 0.6]), solver)
    summed = solve(Problem(None, DATA, first + 3 * second, beta=0.2), solver)
    assert_allclose(listed.x, summed.x, atol=1e-6)
    assert listed.beta == [0.2, 0.6]


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((OPERATORS, DATA, {"a": SMOOTH, "c": SMALL}), {}, r"regularizer has the keys \['c'\]"),
        ((OPERATORS, DATA, {"a": SMOOTH}), {}, "write None for one that has no prior"),
        ((OPERATORS, DATA, PRIORS), {"beta": {"c": 1}}, "beta has the keys"),
        ((OPERATORS, DATA, PRIORS), {"bounds": {"c": (0, 1)}}, "bounds has the keys"),
        ((OPERATORS, DATA, PRIORS), {"beta": [1, 2]}, "beta must be a dict"),
        ((OPERATORS, DATA, SMOOTH), {}, "must say which unknown"),
        ((OPERATORS, DATA, {"a": SMALL, "b": SMALL}), {}, "disagree on the shape of 'a'"),
        (({"a": FIRST, "b": SECOND[:9]}, DATA, PRIORS), {}, r"output of operator\['b'\]"),
        ((FIRST, DATA, PRIORS), {}, "needs dicts"),
        ((FIRST, DATA, [SMOOTH]), {"beta": [1, 2]}, "beta has 2 entries, but there are 1"),
    ],
)
def test_bad_input(arguments, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Problem(*arguments, **options)


def test_a_wrong_adjoint_is_named_by_its_key():
    wrong = pylops.FunctionOperator(SECOND.dot, (2 * SECOND).T.dot, 40, 5)
    with pytest.raises(ValueError, match=r"adjoint of operator\['b'\] is wrong"):
        solve(Problem({"a": FIRST, "b": wrong}, DATA, PRIORS))
