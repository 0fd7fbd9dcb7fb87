"""Every solver against L-BFGS-B on an objective written out with dense matrices."""

import functools
from dataclasses import dataclass

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import minimize

from invgd import Charbonnier, Huber, Lp, Problem, Quadratic, Regularizer, psf, solve
from invgd.operators import Blur, Gradient, Hessian, NonlocalGradient
from invgd.solvers import IRLS, AugmentedLagrangian, GradientDescent, NonlinearCG

SHAPE, SIZE, BETA = (8, 8), 64, 0.15
RANDOM = np.random.default_rng(0)
TRUTH = np.kron(RANDOM.uniform(0, 3, (2, 2)), np.ones((4, 4)))
DENSE = RANDOM.normal(size=(50, SIZE)) / 7
SPARSE = scipy.sparse.random_array((90, SIZE), density=0.1, random_state=RANDOM)
FOURIER = pylops.Restriction(SIZE, np.arange(0, SIZE, 3)[:20], dtype=complex) @ (
    pylops.signalprocessing.FFT2D(SHAPE)
)
OPERATORS = {
    "identity": None,
    "blur": Blur(SHAPE, psf.motion(3, 30)),
    "valid": Blur(SHAPE, psf.disk(1), boundary="valid"),
    "product": pylops.Restriction(SIZE, np.arange(0, SIZE, 2)) @ Blur(SHAPE, psf.disk(1)),
    "dense": DENSE,
    "sparse": SPARSE,
    "scipy": scipy.sparse.linalg.aslinearoperator(DENSE),
    "functions": pylops.FunctionOperator(DENSE.__matmul__, DENSE.T.__matmul__, 50, SIZE),
    "fourier": FOURIER,
}
TIGHT = {"tol": 1e-8, "max_iter": 20_000}
SOLVERS = {
    "default": None,
    "multipliers": AugmentedLagrangian(tol=1e-4, preconditioner="jacobi"),
    "sd": GradientDescent("sd", **TIGHT),
    "lsd": GradientDescent("lsd", **TIGHT),
    "hlsd": GradientDescent("hlsd", preconditioner="auto", **TIGHT),
    "rule": GradientDescent(lambda exact: np.mean(exact[-3:]), **TIGHT),
    "cg": NonlinearCG(**TIGHT),
    "cg-auto": NonlinearCG(preconditioner="auto", stretch=True, **TIGHT),
    "irls": IRLS(**TIGHT),
    "irls-amg": IRLS(preconditioner="amg", **TIGHT),
    "irls-fourier": IRLS(preconditioner="fourier", **TIGHT),
}


@dataclass(frozen=True)
class Fair:
    """A user's penalty."""

    def value(self, s):
        return s - np.log1p(s)

    def weight(self, s):
        return 1 / (1 + s)


def as_matrix(operator):
    if operator is None:
        return np.eye(SIZE)
    if hasattr(operator, "dims"):
        return np.column_stack([operator.matvec(column) for column in np.eye(SIZE)])
    return operator @ np.eye(SIZE)


def noisy_data(operator, phase=1.0):
    clean = as_matrix(operator) @ (phase * TRUTH).ravel()
    return clean + 0.2 * np.random.default_rng(1).normal(size=clean.shape)


def assert_all_reach_the_minimum(
    operator, data, differences, penalty, complex_model=False, **options
):
    a, d = as_matrix(operator), as_matrix(differences)
    groups = differences.dimsd[0] if differences.dimsd[1:] == SHAPE else 1
    weights, loss = options.get("weights", 1.0), options.get("loss") or Quadratic()

    def objective(x):
        x = x.view(complex) if complex_model else x
        y, dx = a @ x, (d @ x).reshape(groups, -1)
        if "saturation" in options:
            y = np.where(data >= options["saturation"], np.minimum(y, data), y)
        s = np.linalg.norm(dx, axis=0)
        if loss == "poisson":
            y = np.maximum(y, 1e-12)
            misfit, pull = y - data - data * np.log(y / np.maximum(data, 1)), 1 - data / y
        else:
            misfit, pull = loss.value(abs(y - data)), loss.weight(abs(y - data)) * (y - data)
        slope = a.conj().T @ (weights * pull) + BETA * d.T @ (penalty.weight(s) * dx).ravel()
        value = np.sum(weights * misfit) + BETA * penalty.value(s).sum()
        return value, slope.astype(complex).view(float) if complex_model else slope.real

    bounds = options.get("bounds", (0, None) if loss == "poisson" else (None, None))
    start = np.ones(SIZE * (1 + complex_model))
    settings = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000}
    best = minimize(objective, start, jac=True, bounds=[bounds] * start.size, options=settings)
    regularizer = Regularizer(differences, penalty)
    problem = Problem(operator, data, regularizer, beta=BETA, real=not complex_model, **options)
    for name, solver in SOLVERS.items():
        x = solve(problem, solver).x
        assert x.shape == SHAPE
        assert np.iscomplexobj(x) == complex_model
        assert objective(x.ravel().view(float))[0] == pytest.approx(best.fun, rel=1e-5), name
        if bounds[0] is not None:
            assert bounds[0] <= x.min() <= x.max() <= (bounds[1] or np.inf), name


check = functools.partial(
    assert_all_reach_the_minimum, differences=Gradient(SHAPE), penalty=Huber(0.2)
)
every_operator = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


@every_operator
@pytest.mark.parametrize(
    "penalty", [Huber(0.2), Charbonnier(0.2), Lp(1.4, 0.1), Quadratic(), Fair()], ids=repr
)
def test_operators_and_penalties(operator, penalty):
    check(operator, noisy_data(operator), penalty=penalty)


@every_operator
def test_weights(operator, rng):
    data = noisy_data(operator)
    check(operator, data, weights=rng.choice([0, 0.5, 1, 3], data.size))


@every_operator
def test_bounds(operator):
    check(operator, noisy_data(operator), bounds=(0.4, 1.5))


@every_operator
def test_complex_model(operator, rng):
    data = noisy_data(operator, phase=np.exp(1j * np.arange(8) / 4))
    check(operator, data, complex_model=True, weights=rng.uniform(0.5, 2, data.size))


@pytest.mark.parametrize("name", ["identity", "blur", "dense"])
def test_real_model_of_complex_data(name):
    check(OPERATORS[name], noisy_data(OPERATORS[name], phase=1 + 0.2j))


@pytest.mark.parametrize(
    "differences",
    [
        Hessian(SHAPE),
        Gradient(SHAPE, spacing=(1, 3), symmetric=True),
        NonlocalGradient(TRUTH + RANDOM.normal(0, 0.1, SHAPE), patch=3),
        pylops.SecondDerivative(SHAPE),
        pylops.signalprocessing.DWT2D(SHAPE, wavelet="haar", level=2),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_regularizers(differences):
    check(OPERATORS["blur"], noisy_data(OPERATORS["blur"]), differences=differences)


@pytest.mark.parametrize("name", ["identity", "blur", "sparse"])
@pytest.mark.slow
def test_other_data_terms(name, rng):
    operator = OPERATORS[name]
    data = noisy_data(operator)
    weights = rng.uniform(0.5, 2, data.size)
    check(operator, data + 9 * (rng.random(data.size) < 0.1), loss=Huber(0.5), weights=weights)
    check(operator, np.minimum(data, 1.5), saturation=1.5)
    counts = rng.poisson(3 * np.maximum(data, 0)).astype(float)
    check(operator, counts, loss="poisson", weights=weights)
