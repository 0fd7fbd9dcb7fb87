import functools

import numpy as np
import pylops
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from invgd.operators import Diffusion, Gradient, Hessian, NonlocalGradient

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=3).map(tuple)
KINDS = [
    Gradient,
    Hessian,
    functools.partial(Gradient, symmetric=True, spacing=0.5),
    lambda shape: NonlocalGradient(np.random.default_rng(1).normal(size=shape), neighbours=3),
]


def test_gradient_is_forward_differences(rng):
    x = rng.normal(size=(4, 5, 6))
    y = Gradient(x.shape, axes=(0, -1), spacing=(2, 0.5)) @ x
    assert_allclose(y[0], np.diff(x, axis=0, append=x[-1:]) / 2)
    assert_allclose(y[1], np.diff(x, axis=2, append=x[..., -1:]) / 0.5)


def test_hessian_of_a_quadratic_has_its_frobenius_norm():
    y, x = np.ogrid[0:12:2, 0:7]
    surface = 3 * y**2 + 5 * x * y - x**2 + 4.0 * x - y
    second = Hessian(surface.shape, spacing=(2, 1)) @ surface
    assert_allclose(np.linalg.norm(second, axis=0)[1:-1, 1:-1], np.linalg.norm([[6, 5], [5, -2]]))
    assert not np.any(Hessian(surface.shape) @ (4.0 * x - y))


@given(shapes, st.sampled_from(KINDS))
def test_adjoint_and_diffusion_match_the_dense_matrix(shape, kind):
    operator = kind(shape)
    dense = operator.todense()
    assert_allclose(operator.H.todense(), dense.T, atol=1e-7)
    weights = np.random.default_rng(0).random(operator.dimsd)
    expected = dense.T @ (weights.reshape(-1, 1) * dense)
    diffusion = Diffusion(operator, weights)
    assert_allclose(diffusion.todense(), expected, atol=1e-7)
    assert_allclose(diffusion.tosparse().toarray(), expected, atol=1e-7)


def test_diffusions_add_and_take_any_operator(rng):
    derivative, weights = pylops.FirstDerivative((4, 5)), rng.random((4, 5))
    total = Diffusion(derivative, weights) + Diffusion(Gradient((4, 5)), 2.0)
    first, second = derivative.todense(), Gradient((4, 5)).todense()
    expected = first.T @ np.diag(weights.ravel()) @ first + 2 * second.T @ second
    assert_allclose(total.tosparse().toarray(), expected, atol=1e-12)
    assert_allclose(total.H.todense(), expected, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_float32_stays_float32(kind):
    operator = kind((6, 5))
    assert (operator.H @ (operator @ np.ones((6, 5), np.float32))).dtype == np.float32


def test_neighbours_are_the_nearest_patches(rng):
    guide = rng.normal(size=(9, 11, 2))
    operator = NonlocalGradient(guide, neighbours=3, patch=3, window=5, sigma=1.0, channel_axis=2)
    padded = np.pad(guide, [(1, 1), (1, 1), (0, 0)], "symmetric")
    x = rng.normal(size=guide.shape)
    differences = operator @ x
    for y0, x0 in np.ndindex(9, 11):
        candidates = sorted(
            (np.mean((padded[y0 : y0 + 3, x0 : x0 + 3] - padded[i : i + 3, j : j + 3]) ** 2), i, j)
            for i, j in np.ndindex(9, 11)
            if 0 < max(abs(i - y0), abs(j - x0)) <= 2
        )
        expected = [(x[i, j] - x[y0, x0]) / np.sqrt(3 * (1 + d)) for d, i, j in candidates[:3]]
        assert_allclose(differences[:, y0, x0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Gradient((4, 0)), "dims"),
        (lambda: Gradient((4, 4), spacing=(1, 2, 3)), "spacing"),
        (lambda: Hessian((4, 4), spacing=-1), "spacing"),
        (lambda: Gradient((4, 4), axes=(1, -1)), "axes"),
        (lambda: Gradient((4, 4), dtype=int), "dtype"),
        (lambda: Diffusion(Gradient((4, 4)), np.ones((3, 3))), "weights"),
        (lambda: NonlocalGradient(np.ones((4, 4)), patch=4), "patch must be odd"),
        (lambda: NonlocalGradient(np.ones((2, 2, 2, 2))), "spatial axes"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()
