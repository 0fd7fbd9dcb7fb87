"""Loops over a symmetric banded matrix, or its factors UᵀDU with ones on U's diagonal.

Row i of `band` holds the entries from (i, i) rightwards; once factorised, D is in its first column.
A sparse matrix comes as CSR's three arrays, with its columns in the band's order.
"""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel


@kernel
def add_gram(
    values: NDArray, columns: NDArray, starts: NDArray, weights: NDArray, band: NDArray, skew: int
) -> None:
    """Add the upper half of MᵀWM. With a `skew` of 0 in place of 1, `band` is a square matrix."""
    for row in range(weights.size):
        if weights[row]:
            for a in range(starts[row], starts[row + 1]):
                i, left = columns[a], weights[row] * values[a]
                for b in range(starts[row], starts[row + 1]):
                    if columns[b] >= i:
                        band[i, columns[b] - skew * i] += left * values[b]


@kernel
def rotate_in(
    values: NDArray,
    columns: NDArray,
    starts: NDArray,
    weights: NDArray,
    rows: NDArray,
    firsts: NDArray,
    band: NDArray,
) -> None:
    """Update the factors by each of `rows`, whose first columns `firsts` must rise.

    These are Givens rotations without square roots (Gentleman, 1973). They never form MᵀWM, so
    weights may differ by any factor.
    """
    size, width = band.shape
    work = np.zeros(width)
    for turn in range(rows.size):
        row, first = rows[turn], firsts[turn]
        weight = weights[row]
        if weight == 0:
            continue
        for a in range(starts[row], starts[row + 1]):
            work[columns[a] - first] += values[a]
        for j in range(min(width, size - first)):
            entry, i = work[j], first + j
            work[j] = 0.0
            if entry != 0:
                pivot = band[i, 0] + weight * entry * entry
                cosine, sine = band[i, 0] / pivot, weight * entry / pivot
                band[i, 0] = pivot
                weight *= cosine
                for k in range(np.uint64(1), np.uint64(width - j)):
                    at = np.uint64(j) + k
                    mine, theirs = work[at], band[i, k]
                    work[at] = mine - entry * theirs
                    band[i, k] = cosine * theirs + sine * mine


@kernel
def solve(band: NDArray, v: NDArray) -> None:
    """In place. `v` has the band's width of zeros at its end."""
    size, width = np.uint64(band.shape[0]), np.uint64(band.shape[1])
    one = np.uint64(1)
    for i in range(size):
        entry = v[i]
        for k in range(one, width):
            v[i + k] -= band[i, k] * entry
    for back in range(size):
        j = size - one - np.uint64(back)
        total = v[j] / band[j, 0]
        for k in range(one, width):
            total -= band[j, k] * v[j + np.uint64(k)]
        v[j] = total


@kernel
def invert(band: NDArray) -> NDArray:
    """The inverse's entries within the band (Takahashi, Fagan and Chen, 1973)."""
    size, width = band.shape
    inverse = np.zeros((size + width, width))
    for i in range(size - 1, -1, -1):
        for j in range(1, width):
            along = band[i, j] * inverse[i + j, 0]
            for k in range(np.uint64(1), np.uint64(width - j)):
                at, entry = np.uint64(j) + k, inverse[i + j, k]
                along += band[i, at] * entry
                inverse[i, at] -= band[i, j] * entry
            inverse[i, j] -= along
        inverse[i, 0] = 1 / band[i, 0]
        for j in range(1, width):
            inverse[i, 0] -= band[i, j] * inverse[i, j]
    return inverse


@kernel
def quadratic_forms(values: NDArray, columns: NDArray, starts: NDArray, band: NDArray) -> NDArray:
    """mᵀBm for each row m."""
    forms = np.zeros(starts.size - 1)
    for row in range(forms.size):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                i, j = min(columns[a], columns[b]), max(columns[a], columns[b])
                forms[row] += values[a] * values[b] * band[i, j - i]
    return forms


@kernel
def extents(columns: NDArray, starts: NDArray) -> tuple[NDArray, int]:
    """Each row's first column, and the furthest that any row reaches beyond it."""
    firsts, reach = np.zeros(starts.size - 1, np.int32), 0
    for row in range(firsts.size):
        if starts[row] < starts[row + 1]:
            low = high = columns[starts[row]]
            for a in range(starts[row], starts[row + 1]):
                low, high = min(low, columns[a]), max(high, columns[a])
            firsts[row], reach = low, max(reach, high - low)
    return firsts, reach
