"""The inverse of the diagonal."""

from numpy.typing import NDArray

from invgd.solvers.preconditioners.hessian import Hessian, Inverse


def jacobi(hessian: Hessian) -> Inverse:
    return scaling(hessian.inverted(hessian.total("diagonal")))


def scaling(gains: NDArray) -> Inverse:
    return lambda residual: residual * gains
