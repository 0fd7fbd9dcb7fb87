"""Operators and units as users bring them."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator
from invgd.solvers import GradientDescent

KERNEL = np.hanning(9) / 4


def smooth(size):
    return Regularizer(Gradient(size), Quadratic())


@pytest.mark.parametrize("size", [50, 600])
@pytest.mark.parametrize("declared", [np.float32, np.float64])
@pytest.mark.parametrize("of_data", [np.float32, np.float64])
def test_an_operator_gets_a_copy_in_the_precision_that_it_declares(rng, size, declared, of_data):
    def in_place(x):
        assert x.dtype == declared
        x[:] = np.convolve(x, KERNEL, "same")
        return x

    matrix = np.array([np.convolve(unit, KERNEL, "same") for unit in np.eye(size)])
    data = rng.normal(size=size).astype(of_data)
    operator = pylops.FunctionOperator(in_place, in_place, size, size, dtype=declared)
    x = solve(Problem(operator, data, smooth(size), beta=0.5)).x
    differences = np.diff(np.eye(size), axis=0)
    exact = np.linalg.solve(matrix @ matrix + 0.5 * differences.T @ differences, matrix @ data)
    assert x.dtype == of_data
    assert_allclose(x, exact, atol=0.01)


def test_pylops_compositions():
    truth, tv = np.tri(12), Regularizer(Gradient((12, 12)), Huber())
    transform = pylops.signalprocessing.FFT2D((12, 12))
    declared, default = (pylops.Restriction(144, np.arange(100), dtype=t) for t in (complex, float))
    data = declared @ transform @ truth.ravel()
    found = [solve(Problem(A @ transform, data, tv, beta=0.01)).x for A in (declared, default)]
    assert_allclose(*found, atol=1e-6)
    real = pylops.signalprocessing.FFT2D((12, 12), real=True)
    assert solve(Problem(real, real.matvec(truth.ravel()), tv, beta=0.01)).x.dtype == float
    columns = pylops.MatrixMult(truth).apply_columns(np.arange(5))
    assert_allclose(solve(Problem(columns, truth[:, :5].sum(axis=1))).x, 1)


@pytest.mark.parametrize("unit", [1e20, 1e-25])
def test_single_precision_holds_any_units(rng, unit):
    data = rng.normal(np.sin(np.arange(500) / 30), 0.1)
    usual, scaled = (
        solve(Problem(np.eye(500), np.float32(u * data), smooth(500))) for u in (1, unit)
    )
    assert scaled.x.dtype == np.float32
    assert_allclose(scaled.x / unit, usual.x, atol=0.01)


@pytest.mark.parametrize(("first", "span", "degree"), [(1990, 30, 3), (1.7e9, 100, 1)])
def test_a_trend_in_calendar_time(rng, first, span, degree):
    times = first + np.linspace(0, span, 60)
    data = rng.normal(np.sin(np.linspace(0, 5, 60)), 0.01)
    x = solve(Problem(np.vander(times, degree + 1), data)).x
    assert_allclose(x, np.polyfit(times, data, degree), rtol=1e-4)


@pytest.mark.parametrize(("height", "lifetime"), [(1e4, 1e-6), (1e-15, 1e7)])
def test_a_decay_in_any_units(rng, height, lifetime):
    times = np.linspace(0, 5 * lifetime, 80)

    def decay(x):
        return x[0] * np.exp(-times / x[1])

    def jacobian(x):
        return np.column_stack([decay(x) / x[0], decay(x) * times / x[1] ** 2])

    data, units = rng.normal(decay([height, lifetime]), 0.01 * height), np.array([height, lifetime])
    exact = curve_fit(lambda _, *x: decay(x * units) / height, None, data / height, [1, 1])[0]
    x = solve(Problem(NonlinearOperator(decay, jacobian, 2, 80), data), x0=units * [0.2, 4]).x
    assert_allclose(x / units, exact, rtol=1e-5)


def test_a_step_rule_may_look_back_from_its_first_step(rng):
    problem = Problem(None, rng.normal(size=50), smooth(50), beta=3)
    ours, users = (
        solve(problem, GradientDescent(rule, tol=0, max_iter=6)).history["step"]
        for rule in ("lsd", lambda exact: exact[-2])
    )
    assert_allclose(users, ours)


def test_a_result_for_several_sets_of_data_prints_each_noise_level(rng):
    problem = Problem(
        [None, None], list(rng.normal(size=(2, 50))), smooth(50), sigma=[1, 3], beta=1
    )
    assert "sigma=(1, 3)" in repr(solve(problem))
