import pickle

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, minimize
from skimage import data, transform

from invgd import Huber, Interrupted, Problem, Quadratic, Regularizer, calibrate, solve
from invgd.operators import Blur, Gradient, NonlinearOperator, Radon

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TV = Regularizer(Gradient(300), Huber())
STEPS = np.repeat(np.random.default_rng(5).normal(size=15), 20)


def blur(width, shift=0.0):
    kernel = np.exp(-0.5 * ((np.arange(-16, 17) - shift) / width) ** 2)
    return Blur(300, kernel / kernel.sum(), boundary="reflect")


def test_separable_least_squares_are_curve_fits(rng):
    t = np.linspace(0, 5, 200)

    def columns(fast, slow):
        return np.exp(-np.outer(t, [fast, slow]))

    b = rng.normal(columns(3, 0.4) @ [2, 1], 0.01)
    found = calibrate(lambda **p: Problem(columns(**p), b), {"fast": 5, "slow": 0.2})
    exact, covariance = curve_fit(lambda _, *p: columns(*p[:2]) @ p[2:], t, b, [3, 0.4, 2, 1])
    std = covariance.diagonal()[:2] ** 0.5
    assert np.all(np.abs(list(found.parameters.values()) - exact[:2]) < 0.6 * std)
    assert_allclose(list(found.parameter_std.values()), std, rtol=0.25)
    assert_allclose(found.x, solve(found.problem).x)


@pytest.mark.parametrize("start", [1.5, 5])
def test_the_width_of_a_blur_on_a_blocky_signal(rng, start):
    b = rng.normal(blur(3) @ STEPS, 0.02)
    found = calibrate(
        lambda width: Problem(blur(width), b, TV), {"width": start}, bounds={"width": (0.5, 8)}
    )
    assert found.parameters["width"] == pytest.approx(3, rel=0.15)
    assert abs(found.parameters["width"] - 3) < 3 * found.parameter_std["width"] < 1.2
    assert found.converged
    assert "width=" in repr(pickle.loads(pickle.dumps(found)))


def test_a_priors_length_and_a_noise_parameter_maximise_the_evidence(rng):
    size, places = 150, np.linspace(0, 1, 150)

    def rows(memory):
        return np.eye(size) - memory * np.eye(size, k=-1)

    def bars(growth):
        return 0.5 * np.exp(growth * places)

    b = np.linalg.solve(rows(0.8), rng.normal(size=size)) + bars(1) * rng.normal(size=size)

    def make(memory, growth):
        return Problem(None, b, Regularizer(rows(memory), Quadratic()), sigma=bars(growth), beta=1)

    def cost(p):
        covariance = np.linalg.inv(rows(p[0]).T @ rows(p[0])) + np.diag(bars(p[1]) ** 2)
        return b @ np.linalg.solve(covariance, b) + np.linalg.slogdet(covariance)[1]

    found = calibrate(
        make, {"memory": 0.4, "growth": 0.3}, bounds={"memory": (0, 0.99), "growth": (-1, 3)}
    )
    assert cost(list(found.parameters.values())) < minimize(cost, [0.8, 1]).fun + 1.5


@pytest.mark.slow
def test_the_axis_of_a_scan(rng):
    truth, degrees = transform.resize(data.shepp_logan_phantom(), (48, 48)), np.arange(48) * 3.75
    b = rng.normal(Radon(truth.shape, degrees, centre=33.7, rays=60) @ truth, 0.05)
    tv = Regularizer(Gradient(truth.shape), Huber())
    found = calibrate(
        lambda c: Problem(Radon(truth.shape, degrees, centre=c, rays=60), b, tv), {"c": 30}
    )
    assert found.parameters["c"] == pytest.approx(33.7, abs=0.1)


@pytest.mark.parametrize("name", ["gain", "shift", "idle"])
def test_a_parameter_that_the_data_do_not_decide_is_named(rng, name):
    b = rng.normal(blur(3) @ STEPS, 0.02)

    def make(width, gain=1.0, shift=0.0, idle=0.0):
        return Problem(gain * blur(width, shift), b, TV)

    with pytest.warns(UserWarning, match=f"do not decide '{name}',"):
        found = calibrate(make, {"width": 2.5, name: 1.0})
    assert found.parameters["width"] == pytest.approx(3, rel=0.2)


def test_counts_several_unknowns_and_a_nonlinear_model(rng):
    t = np.linspace(0, 6, 300)
    wave, smooth = 1 + np.sin(t), Regularizer(Gradient(300), Quadratic())

    def line(centre):
        return np.exp(-((t - centre) ** 2) / 0.02)[:, None]

    counts = rng.poisson(50 * wave + 20 + 200 * line(2.1)[:, 0])
    found = calibrate(
        lambda at: Problem(
            {"line": line(at), "ground": None},
            counts,
            {"line": None, "ground": smooth},
            loss="poisson",
        ),
        {"at": 2.0},
    )
    assert abs(found.parameters["at"] - 2.1) < 3 * found.parameter_std["at"] < 0.02

    b = rng.normal(np.exp(wave) + 3 * line(2.1)[:, 0], 0.05)
    growth = NonlinearOperator(np.exp, lambda x: pylops.Diagonal(np.exp(x)), 300, 300)
    found = calibrate(
        lambda at: Problem(growth, b, smooth, background=3 * line(at)[:, 0]),
        {"at": 2.0},
        x0=np.ones(300),
    )
    assert abs(found.parameters["at"] - 2.1) < 3 * found.parameter_std["at"] < 0.03


def test_ctrl_c_keeps_the_parameters_so_far(rng):
    b, calls = rng.normal(blur(3) @ STEPS, 0.02), []

    def make(width):
        if len(calls) == 7:
            raise KeyboardInterrupt
        calls.append(width)
        return Problem(blur(width), b, TV)

    with pytest.raises(Interrupted) as caught:
        calibrate(make, {"width": 2})
    assert 2 < caught.value.result.parameters["width"] < 4
    assert caught.value.result.x.shape == (300,)


@pytest.mark.parametrize(
    ("make", "start", "bounds", "cause"),
    [
        (lambda a: None, {"a": 1}, None, "must return a Problem"),
        (lambda a: None, [1.0], None, "must be dicts"),
        (lambda a: None, {"a": 1}, {"b": (0, 1)}, "which start has not"),
        (lambda a: None, {"a": 3}, {"a": (0, 1)}, "not within"),
        (
            lambda a: Problem(np.ones((5, 1 + (a > 1))), np.arange(5.0)),
            {"a": 1},
            None,
            "changes with 'a'",
        ),
    ],
)
def test_slips_are_named(make, start, bounds, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        calibrate(make, start, bounds=bounds)
