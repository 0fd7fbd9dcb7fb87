"""Whatever a parameter sweep sends to a worker, or gets back, survives pickling."""

import pickle

import numpy as np
import pylops
import pytest

import invgd
from invgd import Cauchy, Charbonnier, Huber, Lp, Problem, Quadratic, Regularizer, Tukey, psf
from invgd.operators import Blur, Diffusion, Gradient, Hessian, NonlocalGradient
from invgd.solvers import IRLS, GradientDescent, NonlinearCG

SHAPE = (16, 20)
IMAGE = np.random.default_rng(0).normal(np.tri(*SHAPE) * 10 + 5, 1)


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Blur(SHAPE, psf.disk(2), boundary="reflect"),
        lambda: Gradient(SHAPE, spacing=(1, 2)),
        lambda: Hessian(SHAPE),
        lambda: NonlocalGradient(IMAGE),
        lambda: Diffusion(Gradient(SHAPE), IMAGE),
        lambda: 2 * pylops.Restriction(SHAPE, [1, 5, 6]) @ Blur(SHAPE, psf.disk(2)),
    ],
    ids=["Blur", "Gradient", "Hessian", "NonlocalGradient", "Diffusion", "product"],
)
def test_operators_that_have_been_used(make):
    operator = make()
    y = operator.matvec(IMAGE.ravel())
    np.testing.assert_array_equal(copied(operator).matvec(IMAGE.ravel()), y)
    np.testing.assert_array_equal(copied(operator).rmatvec(y), operator.rmatvec(y))


@pytest.mark.parametrize("penalty", [Huber(), Tukey(2), Cauchy(), Charbonnier(), Lp(1.2)], ids=repr)
def test_regularizers(penalty):
    R = Regularizer(Gradient(SHAPE), penalty) + 0.3 * Regularizer(Hessian(SHAPE), Quadratic())
    np.testing.assert_array_equal(R.gradient(IMAGE), copied(R).gradient(IMAGE))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (GradientDescent("hlsd", tol=0, max_iter=5), {"weights": IMAGE > 4}),
        (NonlinearCG(tol=0, max_iter=5, preconditioner="fourier"), {"loss": Huber(1)}),
        (IRLS(tol=0, max_iter=2), {"loss": "poisson", "bounds": (0, 20)}),
    ],
    ids=["GradientDescent", "NonlinearCG", "IRLS"],
)
def test_problems_and_solvers_that_have_been_used(solver, options):
    R = Regularizer(Gradient(SHAPE), Huber())
    problem = Problem(Blur(SHAPE, psf.disk(1)), IMAGE, R, beta=0.5, **options)
    expected = invgd.solve(problem, solver).x
    np.testing.assert_array_equal(invgd.solve(*copied((problem, solver))).x, expected)


def test_a_result_with_its_stages():
    result = invgd.deblur(IMAGE, psf.disk(1), beta=0.5, sharpen=True)
    again = copied(result)
    assert repr(again) == repr(result)
    np.testing.assert_equal(again.history, result.history)
    np.testing.assert_array_equal(again.stages["deblur"].x, result.stages["deblur"].x)


def test_a_lazy_result():
    da = pytest.importorskip("dask.array")
    result = invgd.denoise(da.from_array(np.tile(IMAGE, (4, 4)), 40), beta=1, sharpen=True)
    np.testing.assert_array_equal(copied(result), result)
