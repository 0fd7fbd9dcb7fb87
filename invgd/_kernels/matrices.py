"""Products and inverses of small float32 matrices, whose rows are whole numbers of lanes."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, kernel
from invgd._kernels.lanes import LANES, load, spread, store

ROWS = 4  # Taken together. A result has a multiple of this many.


@kernel
def blank(rows: int, columns: int) -> NDArray:
    """Zeros that start on a cache line, so that no load straddles two."""
    room = np.zeros(rows * columns + LANES, np.float32)
    first = -int(room.ctypes.data // 4) % LANES
    return room[first : first + rows * columns].reshape(rows, columns)


@helper
def multiply(left: NDArray, right: NDArray, out: NDArray) -> None:
    width = right.shape[1]
    for row in range(0, len(out), ROWS):
        # Unsigned indices spare the test for negative ones.
        i, j, k, m = np.uintp(row), np.uintp(row + 1), np.uintp(row + 2), np.uintp(row + 3)
        for column in range(0, width, LANES):
            a = b = c = d = spread(0)
            for inner in range(len(right)):
                values = load(right, inner * width + column)
                a += spread(left[i, inner]) * values
                b += spread(left[j, inner]) * values
                c += spread(left[k, inner]) * values
                d += spread(left[m, inner]) * values
            at = row * width + column
            store(out, at, a)
            store(out, at + width, b)
            store(out, at + 2 * width, c)
            store(out, at + 3 * width, d)


@helper
def invert(matrix: NDArray, factors: NDArray) -> None:
    """In place, by Gauss and Jordan's elimination. The matrix must be positive definite.

    `factors` is room for `ROWS` values of each row.
    """
    size = len(matrix)
    for first in range(0, size, ROWS):
        # The inverse takes the place of the columns that are eliminated.
        for row in range(size):
            for pivot in range(ROWS):
                column = np.uintp(first + pivot)
                factors[row, pivot], matrix[row, column] = -matrix[row, column], 0
        for row in range(first, first + ROWS):
            matrix[row, row] = 1
        _eliminate_among_pivots(matrix, factors, first)
        for lane in range(0, size, LANES):
            at = first * size + lane
            a, b = load(matrix, at), load(matrix, at + size)
            c, d = load(matrix, at + 2 * size), load(matrix, at + 3 * size)
            for row in range(size):
                if not first <= row < first + ROWS:
                    values = load(matrix, row * size + lane)
                    values += spread(factors[row, 0]) * a
                    values += spread(factors[row, 1]) * b
                    values += spread(factors[row, 2]) * c
                    values += spread(factors[row, 3]) * d
                    store(matrix, row * size + lane, values)


@helper
def _eliminate_among_pivots(matrix: NDArray, factors: NDArray, first: int) -> None:
    size = len(matrix)
    for pivot in range(ROWS):
        source = first + pivot
        scale = np.float32(-1) / factors[source, pivot]
        for column in range(ROWS):
            factors[source, column] *= scale
        for at in range(source * size, (source + 1) * size, LANES):
            store(matrix, at, spread(scale) * load(matrix, at))
        for row in range(first, first + ROWS):
            if row == source:
                continue
            factor = factors[row, pivot]
            for column in range(ROWS):
                factors[row, column] += factor * factors[source, column]
            for lane in range(0, size, LANES):
                added = spread(factor) * load(matrix, source * size + lane)
                store(matrix, row * size + lane, load(matrix, row * size + lane) + added)
