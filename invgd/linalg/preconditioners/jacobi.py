"""The inverse of the diagonal."""

from numpy.typing import NDArray

from invgd.linalg.quadratic import Inverse, QuadraticForm


def jacobi(form: QuadraticForm) -> Inverse:
    return scaling(form.inverted(form.total("diagonal")))


def scaling(gains: NDArray) -> Inverse:
    return lambda residual: residual * gains
