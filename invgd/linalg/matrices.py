"""Operators as real matrices, in double precision. A complex number counts as its two parts."""

import functools
import math
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd.linalg.backend import as_real
from invgd.linalg.sparse import MOST_ENTRIES, identity, is_close, joined, known_matrix
from invgd.operators.base import matrix_of
from invgd.operators.nonlinear import predict
from invgd.operators.stack import Stack


@dataclass(frozen=True, eq=False)
class Matrix:
    rows: Any  # Dense or CSR.
    is_complex: bool  # Whether its output is.

    @functools.cached_property
    def _columns(self) -> Any:
        return self.rows.T

    def pulled_back(self, y: NDArray) -> NDArray:
        return self._columns @ as_real(y)

    def __call__(self, x: NDArray) -> NDArray:
        return (self.rows @ as_real(x)).view(complex if self.is_complex else float)

    def complexified(self) -> "Matrix":
        return self if self.is_complex else Matrix(_kron(self.rows, [[1], [0]]), True)


class Matrices:
    """Each is made once, and kept for as long as its operator lives."""

    def __init__(self) -> None:
        self._known: WeakKeyDictionary = WeakKeyDictionary()
        self.last: Any = None  # What was last made of them.

    def __reduce__(self) -> tuple[Any, ...]:
        return Matrices, ()

    def of(self, operator: Any, x: NDArray, most: float = math.inf, is_costly: bool = False) -> Any:
        """A `Matrix` on models like x; `None` if it takes over `most` products, or is huge."""
        if operator is None:
            return Matrix(identity(as_real(x).size), np.iscomplexobj(x))
        if type(operator) is Stack:
            each = [self.of(one, x, most, is_costly) for one in operator.operators]
            if None in each:
                return None
            is_complex = any(one.is_complex for one in each)
            rows = [(one.complexified() if is_complex else one).rows for one in each]
            return Matrix(joined(rows, 0), is_complex)
        known, size = self._known.setdefault(operator, {}), as_real(x).size
        if size not in known:
            known[size] = _by_structure(operator, x, is_costly)
        if known[size] is None and size <= most and size * operator.shape[0] <= MOST_ENTRIES:
            known[size] = _by_columns(operator, x)
        return known[size]


def _by_structure(operator: Any, x: NDArray, is_costly: bool) -> Matrix | None:
    if not operator.clinear or (held := known_matrix(operator, is_costly)) is None:
        return None
    is_complex = np.iscomplexobj(x) or held.dtype.kind == "c"
    if is_complex:
        turn = np.array([[0, -1], [1, 0]])[:, : 1 + np.iscomplexobj(x)]
        held = _kron(held.real, np.abs(turn[::-1])) + _kron(held.imag, turn)
    matrix = Matrix(held.astype(float, copy=False), is_complex)
    if not is_complex or matrix_of(operator) is not None:
        return matrix
    # It may be linear only over the real numbers.
    probe = np.random.default_rng(0).standard_normal(as_real(x).size).view(x.dtype)
    return matrix if is_close(matrix(probe), predict(operator, probe)) else None


def _by_columns(operator: Any, x: NDArray) -> Matrix:
    units = np.eye(as_real(x).size).view(x.dtype)
    columns = np.array([np.array(predict(operator, unit)) for unit in units])
    is_complex = np.iscomplexobj(columns)
    return Matrix(
        as_real(columns.astype(complex if is_complex else float, copy=False)).T, is_complex
    )


def _kron(matrix: Any, block: Any) -> Any:
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.kron(matrix, scipy.sparse.csr_array(np.array(block, float)), "csr")
    return np.kron(matrix, np.array(block, float))


def aligned(matrix: Any, groups: NDArray) -> Any:
    """With zeros stored so that all rows are equally long, and those of a group share columns."""
    if not scipy.sparse.issparse(matrix):
        return matrix
    count = groups.size
    members = scipy.sparse.csr_array((np.ones(count), (groups, np.arange(count))))
    pattern = members @ abs(matrix)
    lengths, width = np.diff(pattern.indptr)[groups, None], np.diff(pattern.indptr).max() or 1
    places = pattern.indptr[groups, None] + np.minimum(np.arange(width), lengths - 1)
    columns = np.append(pattern.indices, 0)[places].ravel()
    values = matrix[np.arange(count).repeat(width), columns] * (np.arange(width) < lengths).ravel()
    return scipy.sparse.csr_array((values, columns, np.arange(count + 1) * width), matrix.shape)
