"""The sparse matrix of an operator, also of one that offers only its products."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pylops
import scipy.sparse

from invgd.operators.base import forward, matrix_of

_STRIDES = (1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)

_found: WeakKeyDictionary = WeakKeyDictionary()


def sparse_matrix(operator: pylops.LinearOperator) -> scipy.sparse.csr_array | None:
    """`None` if its rows have too many entries, as those of a wavelet transform do."""
    held = matrix_of(operator)
    if held is not None:
        count = held.nnz if scipy.sparse.issparse(held) else np.count_nonzero(held)
        return scipy.sparse.csr_array(held) if count <= _STRIDES[-1] * held.shape[0] else None
    if operator not in _found:
        attempts = (_by_colouring(operator, stride) for stride in _STRIDES)
        _found[operator] = next((matrix for matrix in attempts if matrix is not None), None)
    return _found[operator]


def _by_colouring(operator: pylops.LinearOperator, stride: int) -> Any:
    """Columns that share no row are found by one product (Curtis, Powell and Reid, 1974).

    Every `stride`-th column is tried together. A second product, with each of those columns
    multiplied by its number, tells which one an entry belongs to.
    """
    size, entries = operator.shape[1], []
    for first in range(min(stride, size)):
        marks = (np.arange(size) % stride == first).astype(float)
        values = forward(operator, marks)
        rows = np.flatnonzero(values)
        numbered = forward(operator, marks * np.arange(size))
        places = ((numbered[rows] / values[rows]).real - first) / stride
        columns = first + stride * places.round().astype(int)
        if np.any((np.abs(places - places.round()) > 0.1) | (columns < 0) | (columns >= size)):
            return None
        entries.append((values[rows], rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.csr_array((values, (rows, columns)), operator.shape)
    x = np.random.default_rng(0).standard_normal(size)
    output = forward(operator, x)
    return matrix if np.linalg.norm(matrix @ x - output) <= 1e-4 * np.linalg.norm(output) else None
