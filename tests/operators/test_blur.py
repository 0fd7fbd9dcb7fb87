import numpy as np
import pylops
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from invgd import psf
from invgd.operators import Blur

MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}
sides = st.lists(st.tuples(st.integers(3, 14), st.integers(1, 8)), min_size=1, max_size=3)


@settings(max_examples=120)
@given(sides, st.sampled_from([*MODES, "valid"]))
def test_agrees_with_scipy_and_has_its_exact_adjoint(sides, boundary):
    rng = np.random.default_rng(0)
    dims, size = zip(*sides, strict=True)
    x = rng.normal(size=dims)
    kernel = rng.normal(size=np.minimum(size, dims) if boundary == "valid" else size)
    blur = Blur(dims, kernel, boundary=boundary)
    if boundary == "valid":
        expected = signal.convolve(x, kernel, "valid")
    else:
        expected = ndimage.convolve(x, kernel, mode=MODES[boundary])
    assert_allclose(blur @ x, expected, atol=1e-11)
    y = rng.normal(size=blur.dimsd)
    assert np.vdot(blur.H @ y, x) == pytest.approx(np.vdot(y, expected), abs=1e-9)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect", "symmetric")])
def test_kernel_many_times_larger_than_the_image(rng, boundary, mode):
    x, kernel = rng.normal(size=(5, 7)), rng.normal(size=(40, 31))
    blur = Blur(x.shape, kernel, boundary=boundary)
    extended = np.pad(x, [(19, 20), (15, 15)], mode)
    assert_allclose(blur @ x, signal.convolve(extended, kernel, "valid"), atol=1e-10)
    assert_allclose(blur.H.todense(), blur.todense().T, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_precision_is_kept(dtype):
    blur = Blur((9, 8), psf.disk(2), boundary="reflect", dtype=dtype)
    x = np.ones((9, 8), dtype) * (1j if np.dtype(dtype).kind == "c" else 1)
    assert (blur @ x).dtype == (blur.H @ x).dtype == blur.dtype == dtype
    assert_allclose(blur @ x, x, atol=1e-6)


def test_composes_with_pylops_both_ways(rng):
    x, blur = rng.normal(size=(8, 6)), Blur((8, 6), psf.motion(3, 20))
    flip = pylops.Flip((8, 6), axis=0)
    assert_allclose((flip @ blur) @ x, (blur @ x)[::-1])
    assert_allclose((blur @ flip) @ x, blur @ x[::-1])
    assert repr(blur) == "Blur(8×6 -> 8×6, psf 3×3, periodic, float64)"


@pytest.mark.parametrize(
    ("kernel", "options", "cause"),
    [
        (np.zeros((3, 3)), {}, "psf is all zero"),
        (np.full((3, 3), np.nan), {}, "psf must be finite.*NaN"),
        (np.ones((0, 3)), {}, "psf is empty"),
        (np.ones(3), {}, "must have 2 axes"),
        (np.ones((9, 3)), {"boundary": "valid"}, "no larger"),
        (np.ones((3, 3)), {"boundary": "mirror"}, "boundary must be one of"),
    ],
)
def test_bad_input(kernel, options, cause):
    with pytest.raises(ValueError, match=cause):
        Blur((8, 8), kernel, **options)
