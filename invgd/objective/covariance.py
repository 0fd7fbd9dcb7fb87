"""Whitening: with C = LLᴴ, the noise of L⁻¹·data is independent and has a variance of one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from invgd.linalg.sparse import MOST_ENTRIES, compact, identity
from invgd.operators.base import Operator, as_operator, matrix_of

#: L⁻¹ or, if the second argument is true, L⁻ᴴ, times the columns of the first.
Solve = Callable[[NDArray, bool], NDArray]

_ASYMMETRY = 1e-5  # Of the correlations.


class Whitening(Operator):
    """For data of this shape, of which only those that are `known` count.

    A robust loss depends on which root whitens, so it `keeps_order`: L is then Cholesky's factor.
    To least squares all roots are alike, and a sparse matrix is reordered to stay sparse.
    """

    axes = ()

    def __init__(
        self, covariance: Any, shape: tuple[int, ...], known: NDArray | None, keeps_order: bool
    ) -> None:
        self._arguments = covariance, shape, known, keeps_order
        super().__init__(shape, shape, np.float32)
        matrix, size = _checked_matrix(covariance, shape), self.shape[0]
        self._rows, self._known = matrix.shape[0], slice(None)
        if known is not None and np.any(known.reshape(self._rows, -1).std(axis=0)):
            # The covariance of the known data is a part of the whole, and its inverse is not.
            if self._rows < size:
                matrix = scipy.sparse.kron(matrix, scipy.sparse.eye(size // self._rows), "csr")
            self._rows, self._known = size, np.flatnonzero(known)  # type: ignore[assignment]
            matrix = matrix[self._known][:, self._known]
        pivots, self._solve = _factorised(matrix, "NATURAL" if keeps_order else "MMD_AT_PLUS_A")
        logs = np.log(pivots * matrix.diagonal().real)
        self.log_determinant = -float(logs.sum()) / 2 * (size // self._rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Whitening, self._arguments  # SuperLU's factors cannot be pickled.

    def sparse(self) -> Any:
        """L⁻¹, which is nearly banded if the correlations fade; `None` if it is huge."""
        if self._rows**2 > MOST_ENTRIES:
            return None
        small = compact(self._solved(np.eye(self._rows), is_adjoint=False))
        copies = self.shape[0] // self._rows
        return small if copies == 1 else scipy.sparse.kron(small, identity(copies), "csr")

    def _forward(self, x: NDArray) -> NDArray:
        return self._solved(x, is_adjoint=False)

    def _backward(self, y: NDArray) -> NDArray:
        return self._solved(y, is_adjoint=True)

    def _solved(self, x: NDArray, is_adjoint: bool) -> NDArray:
        columns = x.reshape(self._rows, -1)
        solved = self._solve(columns[self._known], is_adjoint)
        result = np.zeros(columns.shape, np.result_type(x, 1j if np.iscomplexobj(solved) else 1.0))
        result[self._known] = solved
        return result


def _checked_matrix(covariance: Any, shape: tuple[int, ...]) -> Any:
    is_operator = hasattr(covariance, "rmatvec")
    matrix = None if is_operator else matrix_of(as_operator("covariance", covariance))
    if matrix is None:
        raise TypeError(f"covariance must be a dense or sparse matrix, got {covariance!r}")
    size = int(np.prod(shape))
    if matrix.shape not in ((size, size), (shape[0], shape[0])):
        raise ValueError(
            f"covariance has shape {matrix.shape}, but data of shape {shape} need one over all "
            f"{size} of them or over their first axis; reshape the data so that channels come first"
        )
    matrix = matrix.astype(np.result_type(matrix.dtype, float))
    variances = matrix.diagonal().real
    if variances.min() <= 0:
        raise ValueError(
            f"covariance must be positive definite, but has {variances.min():g} on its diagonal"
        )
    scales = scipy.sparse.diags_array(variances**-0.5)
    if abs(scales @ (matrix - matrix.conj().T) @ scales).max() > _ASYMMETRY:
        raise ValueError("covariance must be symmetric, or Hermitian if it is complex")
    return matrix


def _factorised(matrix: Any, ordering: str) -> tuple[NDArray, Solve]:
    try:
        pivots, solve = (
            _sparse(matrix, ordering) if scipy.sparse.issparse(matrix) else _dense(matrix)
        )
    except (np.linalg.LinAlgError, RuntimeError):
        pivots = np.zeros(1)
    if not pivots.min() > 1e-14:
        raise ValueError(
            "covariance must be positive definite, but is singular or has a negative eigenvalue: "
            "add the variance of the independent noise to its diagonal"
        )
    return pivots, solve


def _dense(matrix: NDArray) -> tuple[NDArray, Solve]:
    """Beside the solve, the share of each datum's variance that earlier data do not explain."""
    root = scipy.linalg.cholesky(matrix, lower=True)

    def solve(columns: NDArray, is_adjoint: bool) -> NDArray:
        way = "C" if is_adjoint else "N"
        return scipy.linalg.solve_triangular(root, columns, way, lower=True, check_finite=False)

    return root.diagonal().real ** 2 / matrix.diagonal().real, solve


def _sparse(matrix: Any, ordering: str) -> tuple[NDArray, Solve]:
    """Without pivoting, the LU factors of the reordered matrix are L and D·Lᴴ."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = scipy.sparse.linalg.splu(matrix.tocsc(), ordering, **options)
    if np.any(factors.perm_r != factors.perm_c):
        raise np.linalg.LinAlgError
    places, order, pivots = factors.perm_c, np.argsort(factors.perm_c), factors.U.diagonal().real
    root = factors.L @ scipy.sparse.diags_array(np.sqrt(np.abs(pivots)))
    triangle = scipy.sparse.linalg.splu(root.tocsc(), "NATURAL", diag_pivot_thresh=0)

    def solve(columns: NDArray, is_adjoint: bool) -> NDArray:
        if np.iscomplexobj(columns) and matrix.dtype.kind != "c":
            return solve(columns.real, is_adjoint) + 1j * solve(columns.imag, is_adjoint)
        return triangle.solve(columns[order].astype(matrix.dtype), "NH"[is_adjoint])[places]

    return pivots[places] / matrix.diagonal().real, solve
