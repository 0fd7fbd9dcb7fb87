"""Jacobians by finite differences, by JAX and by PyTorch, against ones derived on paper."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator, from_jax, from_torch

TIMES = np.linspace(0, 3, 40)
MATRIX = np.random.default_rng(0).normal(size=(30, 8, 2)) @ [1, 1j]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("offset", [0, 1e-13, 0.5])
def test_differences_in_any_unit_and_near_zero(unit, offset):
    def decay(p):
        return 2 + np.exp(-TIMES * p[0] / unit) + np.sin(p[1] / unit)

    found = NonlinearOperator(decay, None, 2, 40).linearised(unit * np.array([1.5, offset]))
    right = np.c_[-TIMES * np.exp(-1.5 * TIMES), np.full(40, np.cos(offset))]
    assert_allclose(unit * found.todense(), right, atol=2e-3)


def test_differences_at_the_end_of_the_domain_and_in_single_precision():
    ends = NonlinearOperator(lambda x: np.sqrt(1 - x) ** 2, None, 1, 1).linearised([1.0])
    single = NonlinearOperator(lambda x: np.float32(x**2), None, 2, 2).linearised([1.0, 3.0])
    assert_allclose(ends.todense(), [[-1]], rtol=1e-6)
    assert_allclose(single.todense(), np.diag([2, 6]), rtol=2e-3)


def test_a_black_box_gets_scipys_solution_and_its_calls_are_counted(rng):
    depths, D, calls = np.linspace(0, 1, 30), np.diff(np.eye(30), axis=0), []
    kernel = np.exp(-depths / np.geomspace(0.03, 1, 25)[:, None])

    def sounding(v):
        calls.append(v)
        return (kernel @ v**-2.0 / kernel.sum(1)) ** -0.5

    b, start = rng.normal(sounding(200 + 300 * depths), 1), np.full(30, 300.0)
    right = least_squares(lambda v: np.r_[sounding(v) - b, 0.1 * D @ v], start).x
    calls.clear()
    F = NonlinearOperator(sounding, None, 30, 25)
    found = solve(Problem(F, b, Regularizer(D, Quadratic()), beta=0.01), x0=start)
    assert_allclose(found.x, right, rtol=1e-4)
    assert found.products == len(calls)


def test_a_complex_black_box_that_is_not_analytic(rng):
    truth = rng.normal(size=(8, 2)) @ [1, 1j]
    F = NonlinearOperator(lambda x: MATRIX @ (x + 0.1 * x.conj() ** 2), None, 8, 30)
    assert_allclose(solve(Problem(F, F(truth)), x0=np.zeros(8, complex)).x, truth, atol=1e-6)


def test_a_large_black_box_is_refused():
    with pytest.raises(ValueError, match="too large for finite differences"):
        NonlinearOperator(np.sin, None, 10**4, 10**4).linearised(np.zeros(10**4))


@pytest.fixture(params=["jax", "torch"])
def library(request):
    module = pytest.importorskip(request.param)
    if request.param == "torch":
        yield SimpleNamespace(wrap=from_torch, array=module.tensor, math=module)
        return
    with module.enable_x64():
        yield SimpleNamespace(wrap=from_jax, array=module.numpy.asarray, math=module.numpy)


def test_the_jacobian_of_intensities(library, rng):
    x, v = rng.normal(size=(2, 8, 2)) @ [1, 1j]
    matrix, y = library.array(MATRIX), rng.normal(size=30)
    jacobian = library.wrap(lambda z: abs(matrix @ z) ** 2, library.array(x)).linearised(x)
    assert_allclose(jacobian @ v, 2 * ((MATRIX @ x).conj() * (MATRIX @ v)).real)
    assert_allclose(jacobian.H @ y, 2 * MATRIX.conj().T @ (y * (MATRIX @ x)))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_linear_function_has_its_adjoint(library, dtype, rng):
    matrix, y = library.array(MATRIX), rng.normal(size=(30, 2)) @ [1, 1j]
    A = library.wrap(lambda x: matrix @ (x + 0j).reshape(8), np.zeros((2, 4), dtype), linear=True)
    right = MATRIX.conj().T @ y
    assert (A.dims, A.dimsd) == ((2, 4), (30,))
    assert_allclose(A.rmatvec(y), right if dtype is complex else right.real)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_model_is_inverted_whatever_its_precision(library, dtype, rng):
    truth = np.kron(rng.random((3, 3)), np.ones((8, 8)))
    F = library.wrap(lambda x: library.math.exp(-x.cumsum(0) / 20), np.zeros(truth.shape, dtype))
    b = rng.normal(F(truth), 0.002)
    found = solve(Problem(F, b, Regularizer(Gradient(truth.shape), Huber())))
    assert found.converged
    assert np.std(found.x - truth) < 0.03


def test_a_function_that_is_not_linear_is_named(library):
    A = library.wrap(lambda x: x**2, np.ones(5), linear=True)
    with pytest.raises(ValueError, match="adjoint of operator is wrong"):
        solve(Problem(A, np.ones(5)))
    with pytest.raises(TypeError, match="must return one array"):
        library.wrap(lambda x: (x, x), np.ones(5))


def test_a_model_with_reverse_mode_only(library):
    real, module = MATRIX.real / 10, pytest.importorskip(library.wrap.__name__[5:])
    if library.wrap is from_jax:
        project = module.custom_vjp(lambda x: real @ x)
        project.defvjp(lambda x: (real @ x, None), lambda _, y: (y @ real,))
    else:

        class Wrapped(module.autograd.Function):
            forward = staticmethod(lambda _, x: module.tensor(real @ x.detach().numpy()))
            backward = staticmethod(lambda _, y: module.tensor(y.detach().numpy() @ real))

        project = Wrapped.apply
    truth = np.linspace(0, 1, 8)
    model = library.wrap(lambda x: library.math.exp(project(x)) + x.sum(), np.zeros(8))
    assert_allclose(
        model.linearised(truth).todense(), np.exp(real @ truth)[:, None] * real + 1, 1e-6
    )
    assert_allclose(solve(Problem(model, model(truth))).x, truth, atol=1e-5)


def test_pytorch_in_inference_mode():
    torch = pytest.importorskip("torch")
    with torch.inference_mode():
        model = from_torch(torch.exp, torch.zeros(3, dtype=torch.float64))
        assert_allclose(solve(Problem(model, [1.0, 2, 3])).x, np.log([1, 2, 3]), atol=1e-6)


@pytest.mark.parametrize(
    "example", [{"a": np.ones(2)}, [np.ones(2), np.ones(3)], 1.0, "x"], ids=repr
)
def test_an_example_that_will_not_do_is_named(library, example):
    with pytest.raises(TypeError, match="x must be an example input"):
        library.wrap(lambda x: x, example)
    with pytest.raises(ValueError, match=r"fails on the example x, of shape \(3,\)"):
        library.wrap(lambda x: x.reshape(2, 2), np.ones(3))
