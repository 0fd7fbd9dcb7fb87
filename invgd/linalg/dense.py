"""Dense factorisations of Σ MᵀWM."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import lapack

from invgd._kernels import bands
from invgd.linalg.sparse import dense

WELL_CONDITIONED = 1e-11  # The reciprocal condition number down to which Cholesky will do.
_UNSEEN = 1e-14  # A singular value that is only rounding, beside the largest.


class Inverse:
    """Of BᵀB, whatever the units of B's columns; if it is singular, the pseudo-inverse.

    Only the `free` columns count. `root` gives B, and is called only if `gram` is too coarse,
    which it seldom is for one that may be rough.
    """

    def __init__(
        self, gram: NDArray, root: Callable[[], NDArray], free: Any = None, is_rough: bool = False
    ) -> None:
        self._size, self._free = len(gram), slice(None) if free is None else free
        gram = gram if free is None else gram[free][:, free]
        is_touched = gram.diagonal() > 0
        self._scale = scale = 1 / np.sqrt(np.where(is_touched, gram.diagonal(), 1))
        gram = gram * scale * scale[:, None]
        #: Orthonormal rows that span the null space.
        self.unseen = 1.0 * (np.flatnonzero(~is_touched)[:, None] == np.arange(len(gram)))
        np.fill_diagonal(gram, 1)  # An entry that nothing touches has no gradient, and stays.
        self._half: NDArray | None = None if len(gram) else gram
        self.condition = 0.0  # Its reciprocal.
        if not len(gram):
            return
        size = lapack.dlange("1", gram.T)
        self._factor, failed = lapack.dpotrf(gram.T, lower=True, clean=False, overwrite_a=True)
        self.condition = 0.0 if failed else lapack.dpocon(self._factor, size, "L")[0]
        if self.condition < (1e-17 if is_rough else WELL_CONDITIONED):
            # Forming BᵀB squares the condition number, so work on B itself.
            triangle: Any = np.linalg.qr(root()[:, self._free] * scale, "r")
            if len(triangle) == len(gram) and lapack.dtrcon(triangle)[0] > 100 * _UNSEEN:
                self._factor = np.asfortranarray(triangle.T)
                return
            _, values, rows = np.linalg.svd(triangle)
            rank = np.count_nonzero(values > _UNSEEN * values[0])
            half = rows[:rank] * scale / values[:rank, None]
            unseen = np.linalg.qr((rows[rank:] * scale).T)[0]
            self._half, self.unseen = half - half @ unseen @ unseen.T, unseen.T

    def half(self, columns: NDArray) -> NDArray:
        """R·columns, where RᵀR is the inverse."""
        if self._half is not None:
            return self._half @ columns[self._free]
        scaled = columns[self._free] * self._scale[:, None]
        return lapack.dtrtrs(self._factor, scaled, lower=True, overwrite_b=True)[0]

    def other_half(self, columns: NDArray) -> NDArray:
        """Rᵀ·columns."""
        found = np.zeros((self._size, columns.shape[1]))
        if self._half is not None:
            found[self._free] = self._half.T @ columns
        else:
            solved = lapack.dtrtrs(self._factor, columns, lower=True, trans=1)[0]
            found[self._free] = solved * self._scale[:, None]
        return found

    def __call__(self, v: NDArray) -> NDArray:
        return self.other_half(self.half(v[:, None]))[:, 0]

    def variances(self, matrix: Any) -> NDArray:
        """mᵀH⁻¹m for each of its rows m."""
        half = self.half(dense(matrix).T)
        return np.einsum("ij,ij->j", half, half)


class _Pencil:
    """The inverses of G + t·P for every t, from that at t = 1 and one eigendecomposition.

    If R·G·Rᵀ = VΛVᵀ, that is Rᵀ·(V·(t + (1 − t)Λ)⁻¹·Vᵀ + (I − VVᵀ)/t)·R. Pivoting first finds G's
    rank, which is low for an ill-posed problem.
    """

    def __init__(self, inverse: Inverse, gram: NDArray, data: Any) -> None:
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        factor, order, rank, _ = lapack.dpstrf(gram / scale / scale[:, None], 1e-15, lower=True)
        root = np.tril(factor[:, :rank])[np.argsort(order)] * scale[:, None]
        # One more rotation than an eigendecomposition needs, but V stays orthonormal.
        basis, triangle = scipy.linalg.qr(inverse.half(root), mode="economic", check_finite=False)
        values, vectors = scipy.linalg.eigh(triangle @ triangle.T, driver="evd")
        self.inverse, self.values, self.basis = inverse, values.clip(0, 1), basis @ vectors
        self.squares = (data @ inverse.other_half(self.basis)) ** 2


class _Shifted:
    def __init__(self, pencil: _Pencil, t: float) -> None:
        self._pencil, self._t = pencil, t
        self._gains = 1 / (t + (1 - t) * pencil.values)

    def __call__(self, v: NDArray) -> NDArray:
        inverse, basis = self._pencil.inverse, self._pencil.basis
        half = inverse.half(v[:, None])
        along = (self._gains - 1 / self._t)[:, None] * (basis.T @ half)
        return inverse.other_half(half / self._t + basis @ along)[:, 0]

    def variances(self, matrix: Any) -> NDArray:
        """Of the data's rows, which lie in V's span."""
        return self._pencil.squares @ self._gains


class Dense:
    """For matrices of which the first is the data's. It keeps what their weights leave as it is."""

    last: Any = None

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._size = size = matrices[0].shape[1]
        self._grams: dict[int, tuple[Any, Any, NDArray]] = {}
        self._base: Any = None
        self.entries = size**2
        #: Nominal seconds for one factorisation, and for forming each matrix's Gram matrix.
        self.cost = dense_cost(size)
        self.forming = [gram_cost(matrix) for matrix in matrices]

    def gram(self, matrices: Sequence[Any], weights: Sequence[Any], diagonal: Any) -> NDArray:
        total = np.zeros((self._size, self._size))
        for number, (matrix, w) in enumerate(zip(matrices, weights, strict=True)):
            if np.ndim(w):
                total += self._gram_of(number, matrix, w)
            elif w:
                total += w * self._gram_of(number, matrix, 1.0)
        total.flat[:: self._size + 1] += diagonal
        return total

    def inverse(
        self,
        matrices: Sequence[Any],
        weights: Sequence[Any],
        diagonal: Any,
        free: Any,
        is_rough: bool,
    ) -> Any:
        def root() -> NDArray:
            pairs = zip(matrices, weights, strict=True)
            roots = [weighted(m, w) for m, w in pairs if np.any(w)]
            extra = np.sqrt(diagonal) * np.eye(self._size if np.any(diagonal) else 1, self._size)
            return np.vstack([*roots, extra])

        is_plain = free is None and not np.any(diagonal) and not any(map(np.ndim, weights[1:]))
        if is_plain and (t := self._shift(weights)):
            return _Shifted(self._base[2](), t)
        inverse = Inverse(self.gram(matrices, weights, diagonal), root, free, is_rough)
        if is_plain and inverse.condition > WELL_CONDITIONED:
            data = self.gram(matrices[:1], weights[:1], 0.0)
            pencil = functools.cache(lambda: _Pencil(inverse, data, matrices[0]))
            self._base = [np.copy(w) for w in weights], inverse.condition, pencil
        return inverse

    def _shift(self, weights: Sequence[Any]) -> float | None:
        """The factor by which all priors outweigh the base's, if its precision reaches so far."""
        if self._base is None or not np.array_equal(weights[0], self._base[0][0]):
            return None
        (_, *then), condition, _ = self._base
        if not (sum(then) and (t := float(sum(weights[1:]) / sum(then)))):
            return None
        is_along = all(abs(a - t * b) <= 1e-12 * a for a, b in zip(weights[1:], then, strict=True))
        return (
            t
            if is_along and t != 1 and condition * min(t, 1 / t) > 1e-2 * WELL_CONDITIONED
            else None
        )

    def _gram_of(self, number: int, matrix: Any, weights: Any) -> NDArray:
        known = self._grams.get(number)
        if not (known and known[0] is matrix and np.array_equal(known[1], weights)):
            known = self._grams[number] = matrix, np.copy(weights), gram(matrix, weights)
        return known[2]


def weighted(matrix: Any, weights: Any) -> NDArray:
    """√W·M, dense."""
    return np.sqrt(np.reshape(weights, (-1, 1))) * dense(matrix)


def gram(matrix: Any, weights: Any) -> NDArray:
    """MᵀWM, dense."""
    if not scipy.sparse.issparse(matrix):
        root = weighted(matrix, weights) if np.any(weights != 1) else matrix
        return root.T @ root
    upper = np.zeros((matrix.shape[1],) * 2)
    bands.add_gram(*csr_parts(matrix), weights * np.ones(matrix.shape[0]), upper, 0)
    whole = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole


def dense_cost(size: int) -> float:
    """Of one factorisation, in nominal seconds."""
    return size**2 * (1e-8 + 2e-11 * size)


def gram_cost(matrix: Any) -> float:
    """In nominal seconds."""
    if scipy.sparse.issparse(matrix):
        return 1e-9 * float(np.sum(np.diff(matrix.indptr).astype(float) ** 2))
    return 4e-11 * matrix.size * matrix.shape[1]


def csr_parts(matrix: Any) -> tuple[NDArray, NDArray, NDArray]:
    """In the one set of types that the kernels are compiled for."""
    return matrix.data, *(
        each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr)
    )
