"""`Radon` against scikit-image, the chords of a disc, and its own adjoint."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from skimage import data, transform

from invgd.operators import Radon

DEGREES = np.arange(-20, 360, 17.0)


@pytest.mark.parametrize(
    ("shape", "circle"), [((64, 64), True), ((65, 65), True), ((40, 61), False), ((47, 32), False)]
)
def test_it_is_scikit_images_transform(shape, circle):
    image = transform.resize(data.shepp_logan_phantom(), shape)
    theirs = transform.radon(image, DEGREES, circle=circle).T
    ours = Radon(shape, DEGREES, circle=circle) @ image
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


def test_a_disc_gives_its_chords():
    y, x = np.indices((201, 201)) - 100
    chords = 2 * np.sqrt(np.maximum(60**2 - x[0] ** 2, 0))
    views = Radon((201, 201), DEGREES) @ np.clip(60.5 - np.hypot(x, y), 0, 1)
    inner = np.abs(x[0]) < 55
    assert_allclose(views[:, inner], np.broadcast_to(chords, views.shape)[:, inner], rtol=0.01)


@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=3),
    st.lists(st.floats(-400, 400) | st.sampled_from([0.0, 45, 90, 135]), min_size=1, max_size=5),
    st.booleans(),
)
def test_the_adjoint_is_exact(dims, degrees, circle):
    operator = Radon(tuple(dims), degrees, circle=circle)
    assert_allclose(operator.H.todense(), operator.todense().T, atol=1e-12)


def test_a_stack_is_its_slices_and_keeps_its_type(rng):
    stack = rng.normal(size=(3, 20, 20, 2)).astype(np.float32).view(np.complex64)[..., 0]
    whole, one = Radon(stack.shape, DEGREES, dtype=np.complex64), Radon((20, 20), DEGREES)
    assert (whole @ stack).dtype == np.complex64
    assert_allclose(whole @ stack, [one @ s.real + 1j * (one @ s.imag) for s in stack], atol=1e-5)
    views = (rng.normal(size=(*whole.dimsd, 2)) @ [1, 1j]).astype(np.complex64)
    assert_allclose(
        whole.H @ views, [one.H @ v.real + 1j * (one.H @ v.imag) for v in views], atol=1e-4
    )


@pytest.mark.parametrize(
    ("dims", "degrees", "cause"),
    [(8, [0], "dims must be"), ((8, 8), [], "degrees is empty"), ((8, 8), [np.nan], "finite")],
)
def test_bad_input(dims, degrees, cause):
    with pytest.raises(ValueError, match=cause):
        Radon(dims, degrees)


def test_the_axis_may_lie_anywhere_on_a_detector_of_any_width(rng):
    image = rng.random((20, 20))
    usual, wide = Radon((20, 20), DEGREES) @ image, Radon((20, 20), DEGREES, centre=17, rays=33)
    assert_allclose((wide @ image)[:, 7:27], usual, atol=1e-12)
    between = Radon((20, 20), DEGREES, centre=20.3, rays=40)
    spot = np.exp(-np.sum((np.indices((20, 20)) - 10) ** 2, axis=0) / 8)
    views = between @ spot
    assert_allclose(views @ np.arange(40) / views.sum(axis=1), 20.3, atol=0.01)
    assert np.vdot(between @ image, views) == pytest.approx(np.vdot(image, between.H @ views))
