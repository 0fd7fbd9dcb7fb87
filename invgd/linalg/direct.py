"""Dense algebra for small problems. A complex vector counts as its two parts in turn."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from invgd.linalg.backend import as_real
from invgd.operators.base import matrix_of
from invgd.operators.nonlinear import predict

_WELL_CONDITIONED = 1e-11  # The reciprocal condition number down to which Cholesky will do.
_UNSEEN = 1e-14  # A singular value that is only rounding, beside the largest.
MOST_UNKNOWNS, MOST_AS_LAST_RESORT = 400, 2000  # Real ones.
_MOST_ENTRIES = 20_000_000  # In any operator's matrix.


def is_small(operators: list[Any], x: NDArray, most: float = MOST_UNKNOWNS) -> bool:
    """Whether to form the matrices of these operators on models like x."""
    unknowns = as_real(x).size
    rows = max(x.size if operator is None else operator.shape[0] for operator in operators)
    return unknowns <= most and unknowns * rows <= _MOST_ENTRIES


class Dense(NamedTuple):
    """An operator as a real matrix."""

    matrix: NDArray
    is_complex: bool  # Whether its output is.

    def __call__(self, x: NDArray) -> NDArray:
        return (self.matrix @ as_real(x)).view(complex if self.is_complex else float)


def real_matrix(operator: Any, x: NDArray, as_complex: bool = False) -> Dense:
    """On models like x."""
    held = None if operator is None else matrix_of(operator)
    if held is not None and not (as_complex or np.iscomplexobj(x) or held.dtype.kind == "c"):
        return Dense(
            np.asarray(held.toarray() if scipy.sparse.issparse(held) else held, float), False
        )
    units = np.eye(as_real(x).size).view(x.dtype)
    columns = np.array([np.array(predict(operator, unit)) for unit in units])
    is_complex = as_complex or np.iscomplexobj(columns)
    return Dense(
        as_real(columns.astype(complex if is_complex else float, copy=False)).T, is_complex
    )


class Inverse:
    """Of BᵀB, whatever the units of B's columns; if it is singular, the pseudo-inverse."""

    def __init__(self, root: NDArray) -> None:
        gram, lapack = root.T @ root, scipy.linalg.lapack
        self._scale = scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        gram *= np.outer(scale, scale)
        #: Orthonormal rows that span the null space.
        self.unseen = np.eye(len(gram))[gram.diagonal() == 0]
        np.fill_diagonal(gram, 1)  # An entry that nothing touches has no gradient, and stays.
        self._factor, failed = lapack.dpotrf(gram, lower=True)
        self._half: NDArray | None = None if len(gram) else gram
        if len(gram) and (
            failed
            or lapack.dpocon(self._factor, np.abs(gram).sum(0).max(), "L")[0] < _WELL_CONDITIONED
        ):
            # Forming BᵀB squares the condition number, so work on B itself.
            _, values, rows = np.linalg.svd(np.linalg.qr(root * scale, "r"))
            rank = np.count_nonzero(values > _UNSEEN * values[0])
            half = rows[:rank] * scale / values[:rank, None]
            unseen = np.linalg.qr((rows[rank:] * scale).T)[0]
            self._half, self.unseen = half - half @ unseen @ unseen.T, unseen.T

    def half(self, columns: NDArray) -> NDArray:
        """R·columns, where RᵀR is the inverse."""
        if self._half is not None:
            return self._half @ columns
        scaled = columns * self._scale[:, None]
        return scipy.linalg.solve_triangular(self._factor, scaled, lower=True, check_finite=False)

    def __call__(self, v: NDArray) -> NDArray:
        if self._half is not None:
            return self._half @ v @ self._half
        return (
            self._scale * scipy.linalg.lapack.dpotrs(self._factor, self._scale * v, lower=True)[0]
        )
