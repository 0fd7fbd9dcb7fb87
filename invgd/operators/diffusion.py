"""The weighted quadratic that every regularizer becomes when it is frozen."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.operators.base import Differences, Operator, as_operator, backward, forward, matrix_of


class Diffusion(Operator):
    """The self-adjoint operator Dᴴ diag(w) D. A sum of them is again a `Diffusion`.

    Args:
        operator: D, any linear operator or matrix.
        weights: w, of any real shape that broadcasts to the shape of D's output. For a gradient,
            an array shaped as the image gives both of a pixel's differences the same weight.

    >>> from invgd.operators import Gradient
    >>> Diffusion(Gradient(3), [1, 2, 0]).tosparse().toarray()
    array([[ 1., -1.,  0.],
           [-1.,  3., -2.],
           [ 0., -2.,  2.]])
    """

    def __init__(self, operator: Any, weights: ArrayLike) -> None:
        self.operator = as_operator("operator", operator)
        self.weights = check.finite_array("weights", np.array(weights, ndmin=1))
        dims, dimsd = tuple(self.operator.dims), tuple(self.operator.dimsd)
        if self.weights.shape == (self.operator.shape[0],):
            self.weights = self.weights.reshape(dimsd)
        elif self.weights.shape == (self.operator.shape[1],) and dimsd[1:] == dims:
            self.weights = self.weights.reshape(dims)
        try:
            np.broadcast_to(self.weights, dimsd)
        except ValueError:
            raise ValueError(
                f"weights has shape {self.weights.shape}, which does not broadcast to the "
                f"operator's output, {dimsd}"
            ) from None
        super().__init__(dims, dims, check.working_dtype(self.operator.dtype))

    def _forward(self, x: NDArray) -> NDArray:
        y = forward(self.operator, x.ravel()).reshape(self.operator.dimsd)
        flux = y * self.weights.astype(x.real.dtype, copy=False)
        return backward(self.operator, flux.ravel(), real=False)

    def _backward(self, y: NDArray) -> NDArray:
        return self._forward(y)

    def tosparse(self) -> scipy.sparse.csr_array:
        """The sparse matrix, built directly when D is one of ours or holds a matrix.

        Any other D is first applied to every unit vector, which only a small problem can afford.
        """
        weights = np.broadcast_to(self.weights, self.operator.dimsd)
        if isinstance(self.operator, Differences):
            return self.operator.gram(weights).astype(self.dtype, copy=False)
        matrix = matrix_of(self.operator)
        matrix = scipy.sparse.csr_array(self.operator.tosparse() if matrix is None else matrix)
        diagonal = scipy.sparse.diags_array(weights.ravel(), dtype=np.float64)
        return (matrix.conj().T @ diagonal @ matrix).tocsr()

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Diffusion) and other.shape == self.shape:
            return _DiffusionSum(self, other)
        return super().__add__(other)


class _DiffusionSum(Diffusion):
    def __init__(self, first: Diffusion, second: Diffusion) -> None:
        self._both = first, second
        dims = max(first.dims, second.dims, key=len)
        Operator.__init__(self, dims, dims, np.result_type(first.dtype, second.dtype))

    def _forward(self, x: NDArray) -> NDArray:
        return self._both[0].matvec(x.ravel()) + self._both[1].matvec(x.ravel())

    def tosparse(self) -> scipy.sparse.csr_array:
        return self._both[0].tosparse() + self._both[1].tosparse()
