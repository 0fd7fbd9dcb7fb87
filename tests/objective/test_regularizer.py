import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from invgd import Cauchy, Charbonnier, Huber, Lp, Quadratic, Regularizer, Tukey
from invgd.operators import Gradient, Hessian

PENALTIES = [Huber(0.7), Tukey(0.9), Charbonnier(0.4), Cauchy(0.8), Lp(1.3, 0.2), Quadratic()]


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_weight_is_the_derivative_over_s(penalty):
    s = np.linspace(0.05, 4, 50)
    derivative = (penalty.value(s + 1e-6) - penalty.value(s - 1e-6)) / 2e-6
    assert_allclose(penalty.weight(s) * s, derivative, atol=1e-6)


def test_the_papers_formulas():
    assert_allclose(Huber(2).value(np.array([0.0, 1, 5])), [1, 1.25, 5])
    t = 1 / 5  # (s / cut-off)² at s = γ
    assert_allclose(Tukey(3).value(np.array([3.0, 7])), [t - t**2 + t**3 / 3, 1 / 3])


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_gradient_matches_finite_differences(rng, penalty):
    shape = (2, 4, 5)
    coupled = Gradient(shape, axes=(1, 2), spacing=(1, 2))
    regularizer = (
        Regularizer(coupled, penalty, channel_axis=0, channel_weights=(1, 2))
        + np.float64(0.3) * Regularizer(Hessian(shape), penalty)
        + Regularizer(pylops.FirstDerivative(shape), penalty) * 2
    )
    x = rng.normal(size=shape)
    numerical = approx_fprime(x.ravel(), regularizer.value, 1e-7)
    assert_allclose(regularizer.gradient(x).ravel(), numerical, atol=1e-4)
    assert_allclose(regularizer.diffusion(x).tosparse() @ x.ravel(), numerical, atol=1e-4)


@pytest.mark.parametrize(("kind", "factor"), [(Huber, 1 / 16), (Tukey, 0.6), (Cauchy, 1)])
def test_adaptive_thresholds(rng, kind, factor):
    x, operator = rng.normal(size=(16, 16)), Gradient((16, 16), spacing=1 / 16)
    x[:8] *= 1e-3
    fixed = kind(factor * np.linalg.norm(operator @ x, axis=0).mean())
    expected = Regularizer(operator, fixed).gradient(x)
    assert_allclose(Regularizer(operator, kind()).gradient(x), expected)


def test_norm_runs_over_the_leading_axis_only_for_stacked_outputs(rng):
    x, nearly_absolute = rng.normal(size=(4, 5)), Huber(1e-12)
    stacked, entrywise = pylops.Gradient((4, 5)), pylops.Identity((4, 5))
    expected = np.linalg.norm(stacked @ x, axis=0).sum() + np.abs(x).sum()
    total = sum(Regularizer(operator, nearly_absolute) for operator in (stacked, entrywise))
    assert total.value(x) == pytest.approx(expected)


def test_bad_input():
    tv = Regularizer(Gradient((4, 4)), Huber())
    for build, cause in [
        (lambda: Huber(-1), "gamma"),
        (lambda: Lp(0), "p must be positive"),
        (lambda: Regularizer(Gradient(4), Huber), r"write Huber\(\)"),
        (lambda: Regularizer(Gradient(4), "tv"), "value.*weight"),
        (lambda: Regularizer(np.diff, Huber()), "FunctionOperator"),
        (lambda: Regularizer(Gradient(4), Huber(), channel_weights=[1]), "channel_axis"),
        (lambda: -1 * tv, "negative"),
        (lambda: tv + Regularizer(Gradient((2, 8)), Huber()), "shapes"),
        (lambda: tv.value(np.ones((2, 8))), "shape"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            build()
