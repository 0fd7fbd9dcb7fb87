import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from invgd import ConvergenceWarning, Huber, Problem, Quadratic, Regularizer, psf, solve
from invgd.operators import Blur, Gradient, NonlinearOperator
from invgd.solvers import IRLS, GradientDescent, NonlinearCG

TIMES = np.linspace(0, 4, 50)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


def decay_jacobian(x):
    fall = np.exp(-x[1] * TIMES)
    return np.column_stack([fall, -x[0] * TIMES * fall, np.ones(50)])


DECAY = NonlinearOperator(decay, decay_jacobian, 3, 50)
CURVE = np.random.default_rng(0).normal(decay([2.5, 1.3, 0.5]), 0.05)
TIGHT = {"tol": 1e-10, "max_iter": 5000}
SOLVERS = [None, NonlinearCG(**TIGHT), IRLS(**TIGHT), GradientDescent(**TIGHT)]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
@pytest.mark.parametrize("high", [np.inf, 1.1])
@pytest.mark.parametrize("loss", [None, Huber(0.03)], ids=repr)
def test_against_scipy(solver, high, loss):
    bounds, start = (0, [np.inf, high, np.inf]), np.ones(3)
    robust = {} if loss is None else {"loss": "huber", "f_scale": 0.03}
    expected = least_squares(
        lambda x: decay(x) - CURVE, start, bounds=bounds, ftol=1e-14, xtol=1e-14, **robust
    ).x
    x = solve(Problem(DECAY, CURVE, bounds=bounds, loss=loss), solver, x0=start).x
    assert_allclose(x, expected, rtol=1e-4)


def test_rosenbrock_from_afar():
    model = NonlinearOperator(
        lambda x: [10 * (x[1] - x[0] ** 2), x[0]],
        lambda x: np.array([[-20 * x[0], 10], [1, 0]]),
        2,
        2,
    )
    assert_allclose(solve(Problem(model, [0.0, 1.0]), x0=[-1.2, 1]).x, 1, atol=1e-5)


@pytest.mark.parametrize("side", [12, 40])
@pytest.mark.parametrize("beta", [1.0, "auto"])
def test_a_linear_model_gives_the_linear_result(photo, rng, side, beta):
    blur = Blur((side, side), psf.disk(1.5))
    data = rng.normal(blur @ photo[40 : 40 + side, 40 : 40 + side], 4)
    tv = Regularizer(Gradient(blur.dims), Huber())
    wrapped = NonlinearOperator(lambda x: blur @ x, lambda x: blur, blur.dims, blur.dimsd)
    linear, ours = (solve(Problem(each, data, tv, beta=beta, sigma=4)) for each in (blur, wrapped))
    assert ours.beta == pytest.approx(linear.beta, rel=0.35)
    same = solve(Problem(blur, data, tv, beta=ours.beta)).x
    assert np.linalg.norm(ours.x - same) < 0.015 * np.linalg.norm(same - same.mean())


def test_transmission_counts_with_automatic_beta(rng):
    truth = np.repeat([0.0, 0.02, 0.05, 0.01], 20)
    paths = np.tril(np.ones((80, 80)))
    model = NonlinearOperator(
        lambda x: 1e5 * np.exp(-paths @ x),
        lambda x: -1e5 * np.exp(-paths @ x)[:, None] * paths,
        80,
        80,
    )
    counts = rng.poisson(model(truth) + 50).astype(float)
    tv = Regularizer(Gradient(80), Huber())
    x = solve(Problem(model, counts, tv, loss="poisson", background=50, bounds=(0, None))).x
    naive = np.diff(-np.log((counts - 50) / 1e5), prepend=0)
    assert np.linalg.norm(x - truth) < 0.4 * np.linalg.norm(naive - truth)


def test_a_complex_model_from_magnitudes(rng):
    matrix = rng.normal(size=(120, 12)) + 1j * rng.normal(size=(120, 12))
    truth = rng.normal(size=12) + 1j * rng.normal(size=12)

    def jacobian(x):
        field = matrix @ x
        return pylops.Real(120, dtype=complex) @ pylops.MatrixMult(
            2 * field.conj()[:, None] * matrix, dtype=complex
        )

    model = NonlinearOperator(lambda x: np.abs(matrix @ x) ** 2, jacobian, 12, 120)
    with pytest.raises(ValueError, match="x0 is needed"):
        solve(Problem(model, model(truth)))
    x = solve(Problem(model, model(truth)), x0=truth + 0.4 * rng.normal(size=12)).x
    assert_allclose(x * np.exp(1j * np.angle(np.vdot(x, truth))), truth, atol=1e-5)


def test_a_step_out_of_the_domain_is_cut_back():
    model = NonlinearOperator(np.log, lambda x: np.diag(1 / x), 2, 2)
    for solver in SOLVERS[:2]:
        assert_allclose(
            solve(Problem(model, [-4.0, 1.0]), solver, x0=[1, 1]).x, np.exp([-4, 1]), 1e-4
        )


@pytest.mark.parametrize(
    ("function", "jacobian", "cause"),
    [
        (decay, lambda x: decay_jacobian(x) * [1, -1, 1], "Jacobian of operator is wrong"),
        (decay, lambda x: decay_jacobian(x) * (1 + 9 * np.ptp(x)), "near the start"),
        (decay, lambda x: decay_jacobian(x).T, "jacobian returned shape"),
        (lambda x: decay(x)[1:], decay_jacobian, "function returned shape"),
        (lambda x: np.log(decay(x) - 9), decay_jacobian, "give an x0"),
        (
            decay,
            lambda x: pylops.FunctionOperator(decay_jacobian(x).__matmul__, lambda y: y[:3], 50, 3),
            "adjoint of the Jacobian",
        ),
    ],
)
def test_faults_are_named(function, jacobian, cause):
    prior = Regularizer(np.eye(3), Quadratic(), reference=np.ones(3))
    with pytest.raises(ValueError, match=cause):
        solve(Problem(NonlinearOperator(function, jacobian, 3, 50), CURVE, prior, beta=1e-3))


@pytest.mark.parametrize("roughness", [0, 0.05])
@pytest.mark.parametrize("penalty", [Quadratic(), Huber()], ids=repr)
def test_beta_is_chosen_in_few_simulations_and_none_twice(rng, roughness, penalty):
    depths = np.linspace(0, 1, 50)
    kernel = np.exp(-np.abs(depths - rng.random((45, 1))) / 0.1)
    rough, seen = kernel * rng.normal(1, roughness, kernel.shape), []

    def simulate(x):
        seen.append(x.tobytes())
        return np.log(kernel @ np.exp(x))

    truth = 4 + 1.5 * np.cos(8 * depths)
    b = rng.normal(simulate(truth), 0.01)
    model = NonlinearOperator(
        simulate, lambda x: rough * np.exp(x) / (kernel @ np.exp(x))[:, None], 50, 45
    )
    result = solve(Problem(model, b, Regularizer(Gradient(50), penalty)), x0=np.full(50, 2.0))
    assert len(set(seen)) == len(seen) <= 40
    assert result.converged
    assert result.sigma == pytest.approx(0.01, rel=0.5)
    assert np.std(result.x - truth) < 0.3


def test_a_jacobian_that_leads_nowhere_says_so():
    model = NonlinearOperator(decay, lambda x: -decay_jacobian(x), 3, 50)
    with pytest.warns(ConvergenceWarning, match="too rough"):
        solve(Problem(model, CURVE), x0=np.ones(3), check_adjoint=False)


def test_a_simulator_that_raises_far_away_gets_a_shorter_step():
    def simulate(x):
        if x.max() > 6:
            raise RuntimeError("the matrix is singular")
        return np.exp(x)

    model = NonlinearOperator(simulate, lambda x: np.diag(np.exp(x)), 2, 2)
    assert_allclose(solve(Problem(model, np.exp([4.0, 1.0]))).x, [4, 1], 1e-5)
