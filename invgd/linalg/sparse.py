"""The matrix of an operator, from its parts or from a few of its products."""

import functools
import math
import operator as python
from collections.abc import Sequence
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import NDArray

from invgd.operators.base import backward, factors, forward, matrix_of
from invgd.operators.blocks import BlockRow

LONGEST_ROW = 128  # Of a sparse matrix. Colouring takes two products for each entry of a row.
MOST_ENTRIES = 20_000_000  # Of a dense one that is made here.


def known_matrix(operator: Any, is_costly: bool = False, may_probe: bool = True) -> Any:
    """Dense or CSR; `None` if it would take a product for each column.

    One that `is_costly` to apply is probed only if that promises a narrow band.
    """
    if (held := matrix_of(operator)) is not None:
        return compact(held)
    if hasattr(operator, "sparse"):
        return operator.sparse()
    if type(operator) is BlockRow:
        return _block_row(operator, is_costly)
    if type(operator) is pylops.Identity and operator.shape[0] == operator.shape[1]:
        return identity(operator.shape[0])
    if type(operator) is pylops.MatrixMult and operator.A.size * operator.shape[0] < MOST_ENTRIES:
        return scipy.sparse.kron(
            operator.A, identity(operator.shape[0] // operator.A.shape[0]), "csr"
        )
    if type(operator) in (pylops.Diagonal, pylops.Restriction):
        return _by_probing(operator, is_costly=False)
    if len(each := factors(operator)) > 1:
        matrices = _all(known_matrix(factor, is_costly, may_probe=not is_costly) for factor in each)
        is_small = math.prod(operator.shape) <= MOST_ENTRIES
        if matrices and (is_small or all(map(scipy.sparse.issparse, matrices))):
            return functools.reduce(python.matmul, matrices)
    return _by_probing(operator, is_costly) if may_probe else None


def least_bandwidth(operator: Any) -> int:
    """What a grid forces, in any order: all its sides but the longest. Only ours tell of theirs."""
    if type(operator) is BlockRow:
        return max(map(least_bandwidth, operator.blocks.values()))
    if operator is not None and len(each := factors(operator)) > 1:
        return least_bandwidth(each[-1])
    if not hasattr(operator, "sparse"):
        return 0
    across = math.prod(sorted(operator.dims[axis] for axis in operator.axes)[:-1])
    return across * getattr(operator, "reach", 1)


def identity(size: int) -> scipy.sparse.csr_array:
    places = np.arange(size + 1, dtype=np.int32)
    return scipy.sparse.csr_array((np.ones(size), places[:-1], places), shape=(size, size))


def dense(matrix: Any) -> NDArray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def squared(matrix: Any) -> Any:
    """Entry by entry. SciPy's own power would merge the stored zeros that align rows."""
    if not scipy.sparse.issparse(matrix):
        return matrix**2
    return scipy.sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def joined(matrices: Sequence[Any], axis: int) -> Any:
    """Side by side or one below another; dense if most of its entries are."""
    if len(matrices) == 1:
        return matrices[0]
    if 4 * sum(each.size for each in matrices) > sum(math.prod(each.shape) for each in matrices):
        return np.concatenate(list(map(dense, matrices)), axis)
    stack = scipy.sparse.hstack if axis else scipy.sparse.vstack
    return stack(list(map(scipy.sparse.csr_array, matrices)), "csr")


def _all(matrices: Any) -> list[Any]:
    """Or none, as soon as one is missing."""
    found = []
    for matrix in matrices:
        if matrix is None:
            return []
        found.append(matrix)
    return found


def compact(held: Any) -> Any:
    """Sparse, if most entries are lost in rounding beside the largest of their row and column."""
    if scipy.sparse.issparse(held):
        return scipy.sparse.csr_array(held)
    held = np.asarray(held)
    middle = np.abs(held[len(held) // 2])
    if 4 * np.count_nonzero(middle > 1e-16 * middle.max()) > middle.size:
        return held
    sizes = np.abs(held)
    is_kept = sizes > 1e-16 * np.minimum.outer(sizes.max(axis=1), sizes.max(axis=0))
    return (
        held
        if 4 * np.count_nonzero(is_kept) > held.size
        else scipy.sparse.csr_array(held * is_kept)
    )


def _block_row(row: BlockRow, is_costly: bool) -> Any:
    def block(name: Any, size: int) -> Any:
        if name not in row.blocks:
            return scipy.sparse.csr_array((row.shape[0], size))
        given = row.blocks[name]
        matrix = identity(size) if given is None else known_matrix(given, is_costly)
        return None if matrix is None else matrix * np.float64(row.unknowns.unit(name))

    blocks = _all(block(name, math.prod(dims)) for name, dims in row.unknowns.dims.items())
    return joined(blocks, 1) if blocks else None


def _by_probing(operator: Any, is_costly: bool) -> Any:
    """One row suggests which columns can be tried together."""
    count, size = operator.shape
    place = np.ravel_multi_index([side // 2 for side in operator.dimsd], operator.dimsd)
    columns = _significant(backward(operator, np.eye(1, count, place)[0], real=False))
    if is_costly and columns.size > 8 and np.ptp(columns) > LONGEST_ROW:
        return None
    most = min(LONGEST_ROW, size // 4 if is_costly else size)
    strides = [
        k for k in range(max(columns.size, 1), most + 1) if len(set(columns % k)) == columns.size
    ]
    # Where other rows differ, a larger prime is likelier to part their columns.
    primes = [k for k in strides[1:] if all(k % d for d in range(2, k))]
    tried = strides[:1] + primes[: 2 if is_costly else 14]
    return next((m for k in tried if (m := _by_colouring(operator, k)) is not None), None)


def _by_colouring(operator: Any, stride: int) -> Any:
    """Columns that share no row are found by one product (Curtis, Powell and Reid, 1974).

    Every `stride`-th column is tried together. A second product, with each of those columns
    multiplied by its number, tells which one an entry belongs to.
    """
    size, entries = operator.shape[1], []
    numbers = np.arange(size) // stride
    for first in range(stride):
        marks = np.zeros(size)
        marks[first::stride] = 1
        rows = _significant(values := np.array(forward(operator, marks)))
        places = (forward(operator, marks * numbers)[rows] / values[rows]).real
        columns = first + stride * places.round().astype(int)
        if np.any((np.abs(places - places.round()) > 0.1) | (columns < 0) | (columns >= size)):
            return None
        entries.append((values[rows], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.csr_array((values, (rows, columns)), operator.shape)
    x = np.random.default_rng(0).standard_normal(size)
    return matrix if is_close(matrix @ x, forward(operator, x)) else None


def _significant(values: NDArray) -> NDArray:
    """The places of those that are not the rounding of a transform."""
    sizes = np.abs(values)
    is_noisy = np.count_nonzero(sizes) > 0.9 * sizes.size
    return np.flatnonzero(sizes > is_noisy * 1e-14 * sizes.max())


def is_close(ours: NDArray, theirs: NDArray) -> bool:
    """As far as single precision tells."""
    return bool(np.linalg.norm(ours - theirs) <= 1e-5 * np.linalg.norm(theirs))
