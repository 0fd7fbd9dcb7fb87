"""Banded factorisations of Σ MᵀWM, which also serve block-diagonal and sparse matrices.

The unknowns are ordered once (Cuthill and McKee, 1969), so the fill is known before any is made.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.linalg import lapack

from invgd._kernels import bands
from invgd.linalg.backend import random_signs
from invgd.linalg.dense import WELL_CONDITIONED, csr_parts, gram_cost, weighted

_NARROW = 12  # Up to this width, rotations are quicker than LAPACK's calls for each column.


class Banded:
    """For matrices whose patterns stay. The first is the data's, and must be sparse.

    Another with fewer rows than it has entries in one, such as a sum over the model, is kept out
    of the band.
    """

    last: Any = None

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._size = size = matrices[0].shape[1]
        self._wide = [k for k, each in enumerate(matrices) if k and _is_wide(each)]
        self._narrow = [k for k in range(len(matrices)) if k not in self._wide]
        self._matrices = [matrices[k] for k in self._narrow]
        whole = scipy.sparse.vstack(self._matrices, "csr")
        self._values, self._columns, self._starts = csr_parts(whole)
        ends = np.cumsum([0] + [each.shape[0] for each in self._matrices]).tolist()
        self._parts = [
            (k, slice(first, last), float(np.sum(each.data**2)) / size)
            for k, each, first, last in zip(
                self._narrow, self._matrices, ends, ends[1:], strict=False
            )
        ]
        self._firsts, reach = bands.extents(self._columns, self._starts)
        self.order: Any = None
        if reach > 2 * np.diff(self._starts).max():
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            # Rows are nodes too, so that the graph has no more edges than the matrix has entries.
            whole.data = np.ones(whole.nnz, bool)
            graph = scipy.sparse.block_array([[None, whole.T], [whole, None]], format="csr")
            order = reverse_cuthill_mckee(graph, symmetric_mode=True)
            order = order[order < size]
            columns = np.argsort(order).astype(np.int32)[self._columns]
            if (found := bands.extents(columns, self._starts))[1] < reach:
                self.order, self._columns, (self._firsts, reach) = order, columns, found
        self._rows = np.argsort(self._firsts, kind="stable")
        self._firsts, self._width = self._firsts[self._rows], reach + 1
        outside = sum(matrices[k].shape[0] for k in self._wide)
        self.entries = size * (self._width + outside)
        #: Nominal seconds for one factorisation, and for forming each matrix's Gram matrix.
        self.cost = band_cost(size, self._width + outside)
        self.forming = [gram_cost(each) * (k in self._narrow) for k, each in enumerate(matrices)]
        self._of_data: Any = None  # Its part of the band, which may stay.

    def inverse(
        self,
        matrices: Sequence[Any],
        weights: Sequence[Any],
        diagonal: Any,
        free: Any,
        is_rough: bool,
    ) -> Any:
        values = self._values
        if any(matrices[k] is not own for k, own in zip(self._narrow, self._matrices, strict=True)):
            values = np.concatenate([matrices[k].data for k in self._narrow])
        each, means = np.empty(self._starts.size - 1), []
        for k, place, squares in self._parts:
            each[place] = weights[k]
            means.append(squares * each[place].sum() / (place.stop - place.start))
        # A ridge, so faint beside the weakest term that it only leaves alone what none decides.
        first = np.full(self._size, 1e-12 * min(filter(None, means), default=1.0)) + diagonal
        first = first if free is None else np.where(free, first, 1e200)
        first = first if self.order is None else first[self.order]
        rows = values, self._columns, self._starts, each
        band = self._by_cholesky(rows, first, is_rough) if self._width > _NARROW else None
        if band is None:
            band = self._begun(first)
            bands.rotate_in(*rows, self._rows, self._firsts, band)
        roots = [weighted(matrices[k], weights[k]) for k in self._wide]
        return _Inverse(band, self.order, free, np.vstack(roots) if roots else None)

    def _begun(self, diagonal: Any) -> NDArray:
        band = np.zeros((self._size, self._width))
        band[:, 0] = diagonal
        return band

    def _by_cholesky(
        self, rows: tuple[NDArray, ...], diagonal: NDArray, is_rough: bool
    ) -> NDArray | None:
        """`None` if forming the matrix loses too much of it."""
        (values, columns, starts, weights), count = rows, self._matrices[0].shape[0]
        known = self._of_data
        if not (known and known[0] is values and np.array_equal(known[1], weights[:count])):
            bands.add_gram(values, columns, starts, weights[:count], band := self._begun(0.0), 1)
            known = self._of_data = values, weights[:count], band
        band = known[2].copy()
        band[:, 0] += diagonal
        bands.add_gram(values, columns, starts[count:], weights[count:], band, 1)
        scale = np.sqrt(band[:, 0])
        band, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            return None
        band = band.T
        pivots = band[:, 0].copy()
        band /= pivots[:, None]
        band[:, 0] = pivots**2
        if is_rough:
            return band
        probe = scale * (1 + random_signs(self._size))
        growth = np.abs(scale * _Inverse(band, None, None, None)(probe)).max()
        return band if growth * WELL_CONDITIONED < 1 else None


class _Inverse:
    """Of B + EᵀE, where B has the factors `band`, by Woodbury's formula."""

    def __init__(self, band: NDArray, order: Any, free: Any, extra: NDArray | None) -> None:
        self._band, self._order, self._free = band, order, free
        self._extra = np.zeros((0, len(band))) if extra is None else extra[extra.any(axis=1)]
        self._correction = solved = np.reshape(
            [self._of_band(row) for row in self._extra], self._extra.shape
        )
        if len(solved):
            inner = self._extra @ solved.T
            scale = inner.diagonal().clip(1e-300)[:, None] ** -0.5
            self._fitted = (
                scale * np.linalg.pinv(scale * inner * scale.T, hermitian=True) @ (scale * solved)
            )
            values, vectors = np.linalg.eigh(scale * (inner + np.eye(len(inner))) * scale.T)
            self._half = (scale * vectors / np.sqrt(values.clip(1e-15))).T
            self._correction = self._half @ solved

    def __call__(self, v: NDArray) -> NDArray:
        if not len(self._extra):
            return self._of_band(v)
        # The part along E's rows may be huge, and would cancel. So it is solved for apart.
        along = self._fitted @ v
        along += self._fitted @ (v - along @ self._extra)
        v = v - along @ self._extra
        return self._of_band(v) + (self._half @ along - self._correction @ v) @ self._correction

    def _of_band(self, v: NDArray) -> NDArray:
        size, width = self._band.shape
        work = np.zeros(size + width)
        work[:size] = v if self._order is None else v[self._order]
        bands.solve(self._band, work)
        found = work[:size]
        if self._order is not None:
            found = np.empty(size)
            found[self._order] = work[:size]
        return found if self._free is None else found * self._free

    def variances(self, matrix: Any) -> NDArray:
        """mᵀH⁻¹m for each row m of a matrix that is within the band."""
        values, columns, starts = csr_parts(matrix)
        if self._order is not None:
            columns = np.argsort(self._order).astype(np.int32)[columns]
        forms = bands.quadratic_forms(values, columns, starts, bands.invert(self._band))
        return forms - np.sum((matrix @ self._correction.T) ** 2, axis=1)


def band_cost(size: int, width: float) -> float:
    """Of one factorisation, in nominal seconds."""
    return size * width * (1e-8 + 1e-10 * width)


def _is_wide(matrix: Any) -> bool:
    return not scipy.sparse.issparse(matrix) or matrix.shape[0] < np.diff(matrix.indptr).max()
