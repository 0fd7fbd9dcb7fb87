import numpy as np
import pytest
from numpy.testing import assert_allclose

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient

SHAPE = (6, 8)
TV = Regularizer(Gradient(SHAPE), Huber(0.5))
ONES = np.ones(SHAPE)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.where(np.eye(6, 8), np.nan, 1), {}, r"NaN at index \(0, 0\).*weights"),
        (ONES * np.inf, {}, "infinity"),
        (ONES * np.nan, {"weights": ONES}, "NaN"),
        (np.ones((0, 8)), {}, "empty"),
        (ONES.T, {}, r"\(8, 6\).*\(6, 8\)"),
        ("photo.png", {}, "array of numbers"),
        (ONES, {"beta": -1}, "beta must not be negative"),
        (ONES, {"beta": "best"}, "beta must be a number"),
        (ONES, {"sigma": np.nan}, "sigma"),
        (ONES, {"weights": -ONES}, "weights must not be negative"),
        (ONES, {"weights": 0 * ONES}, "all zero"),
        (ONES, {"weights": np.ones(5)}, "weights has shape"),
        (ONES, {"loss": "l1"}, "loss"),
        (-ONES, {"loss": "poisson"}, "counts"),
        (ONES, {"loss": "poisson", "sigma": 1}, "sigma"),
        (ONES, {"bounds": (1, 0)}, "low ≤ high"),
        (ONES, {"bounds": 0}, "pair"),
        (ONES, {"saturation": 1, "loss": Huber()}, "saturation"),
    ],
)
def test_bad_input(data, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Problem(Blur(SHAPE, psf.disk(1)), data, TV, **options)


def test_regularizer_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="regularizer is for shape"):
        Problem(None, ONES.T, TV)


def test_missing_values_do_not_matter(rng):
    data, known = rng.normal(size=SHAPE), rng.random(SHAPE) < 0.6
    holed = np.where(known, data, np.nan)
    expected = solve(Problem(None, data, TV, beta=1, weights=known)).x
    assert_allclose(solve(Problem(None, holed, TV, beta=1, weights=known)).x, expected)
    assert_allclose(solve(Problem(None, np.ma.masked_invalid(holed), TV, beta=1)).x, expected)


@pytest.mark.parametrize(
    ("given", "expected"), [("u1", "f4"), ("i8", "f4"), ("f4", "f4"), (">f8", "f8"), ("c8", "c8")]
)
def test_the_data_set_the_precision(rng, given, expected):
    data = rng.integers(0, 99, SHAPE).astype(given)
    assert solve(Problem(Blur(SHAPE, psf.disk(1)), data, TV, beta=1)).x.dtype == expected


def test_repr_tells_what_was_asked():
    text = repr(Problem(None, ONES, TV, beta=2, bounds=(0, None)))
    assert text.startswith("Problem(identity, data 6×8 float64, Regularizer(Gradient(6×8")
    assert text.endswith("Huber(gamma=0.5)), beta=2.0, bounded)")
