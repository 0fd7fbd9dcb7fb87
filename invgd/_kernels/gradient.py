"""Fused passes for first differences along the rows and along up to two other axes.

The flat array is cut into runs: stretches, small enough for the first-level cache, whose pixels all
find their neighbours at the same offsets. At an edge the offset is zero, so a pixel is its own
neighbour and the difference vanishes. Where a run spans several rows, a mask cuts them apart.

`tables` holds the runs, that mask, each channel's squared scales, and two flags: whether there is
a third axis, and whether backward differences count too. A flag is `True` or `None`, so that each
case compiles to its own loop.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import inline, kernel, square
from invgd._kernels.weights import SUM_ONLY, weigh_row

RUN = 512
START, LENGTH, COLUMN, WEST, EAST, NORTH, SOUTH, FRONT, BACK = range(9)


@functools.lru_cache(maxsize=16)
def cut_into_runs(rows: int, width: int, axes: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
    """The runs, a mask that is zero at the start of a row, and how far apart neighbours can be.

    `axes` holds (stride in rows, length) for each differenced axis but the last.
    """
    size, row = rows * width, np.arange(rows)
    offsets = np.zeros((rows, 4), np.int64)
    for k, (stride, length) in enumerate(axes):
        place = row // stride % length
        offsets[:, 2 * k] = stride * width * (place > 0)
        offsets[:, 2 * k + 1] = stride * width * (place < length - 1)
    changes = np.flatnonzero(np.diff(offsets, axis=0).any(axis=1)) + 1
    cuts = np.unique(np.r_[0, 1, changes * width, size - 1, size, np.arange(0, size, RUN)])
    start = cuts[:-1]
    columns = start, np.diff(cuts), start % width, start > 0, start < size - 1
    runs = np.column_stack([*columns, offsets[start // width]]).astype(np.uint64)
    return runs, np.arange(width + RUN + 1) % width > 0, _runs_within_reach(runs)


def _runs_within_reach(runs: NDArray) -> int:
    """How many runs away a pixel's farthest neighbour can be."""
    start = runs[:, START].astype(np.int64)
    far, number = int(runs[:, WEST:].max()), np.arange(len(runs))
    ahead = np.searchsorted(start, start + runs[:, LENGTH].astype(np.int64) + far) - number
    behind = number - np.searchsorted(start, start - far, side="right") + 1
    return int(max(ahead.max(), behind.max()))


@inline
def _unpack(runs: NDArray, k: int) -> Any:
    offsets = runs[k, WEST], runs[k, EAST], runs[k, NORTH], runs[k, SOUTH]
    return (
        runs[k, START],
        runs[k, LENGTH],
        runs[k, COLUMN],
        (*offsets, runs[k, FRONT], runs[k, BACK]),
    )


@inline
def _squares(
    x: NDArray,
    k: int,
    runs: NDArray,
    joined: NDArray,
    scales: NDArray,
    third: Any,
    both: Any,
    out: NDArray,
) -> None:
    """|Dx|² along run `k`."""
    start, length, column, (west, east, north, south, front, back) = _unpack(runs, k)
    for i in range(length):
        out[i] = 0
    for c in range(len(x)):
        kx, ky, kz = scales[c, 0], scales[c, 1], scales[c, 2]
        for i in range(length):
            p = start + i
            here = x[c, p]
            result = kx * joined[column + i + east] * square(x[c, p + east] - here)
            result += ky * square(x[c, p + south] - here)
            if third is not None:
                result += kz * square(x[c, p + back] - here)
            if both is not None:
                result += kx * joined[column + i] * square(x[c, p - west] - here)
                result += ky * square(x[c, p - north] - here)
                if third is not None:
                    result += kz * square(x[c, p - front] - here)
            out[i] += result


@inline
def _link(w: NDArray, first: int, second: int, both: Any) -> Any:
    """The weight of the difference between a pixel and the next."""
    return w[first] if both is None else w[first] + w[second]


@inline
def _flux(x: NDArray, w: NDArray, c: int, first: int, second: int, both: Any) -> Any:
    return _link(w, first, second, both) * (x[c, second] - x[c, first])


@inline
def outflow(
    x: NDArray,
    w: NDArray,
    c: int,
    k: int,
    runs: NDArray,
    joined: NDArray,
    scales: NDArray,
    third: Any,
    both: Any,
    out: NDArray,
) -> None:
    """Dᴴ diag(w) D x along run `k` of channel `c`."""
    start, length, column, (west, east, north, south, front, back) = _unpack(runs, k)
    kx, ky, kz = scales[c, 0], scales[c, 1], scales[c, 2]
    for i in range(length):
        p = start + i
        result = kx * joined[column + i] * _flux(x, w, c, p - west, p, both)
        result -= kx * joined[column + i + east] * _flux(x, w, c, p, p + east, both)
        result += ky * (_flux(x, w, c, p - north, p, both) - _flux(x, w, c, p, p + south, both))
        if third is not None:
            result += kz * (_flux(x, w, c, p - front, p, both) - _flux(x, w, c, p, p + back, both))
        out[i] = result


@inline
def stiffness(
    w: NDArray,
    c: int,
    k: int,
    runs: NDArray,
    joined: NDArray,
    scales: NDArray,
    third: Any,
    both: Any,
    out: NDArray,
) -> None:
    """The diagonal of Dᴴ diag(w) D along run `k` of channel `c`."""
    start, length, column, (west, east, north, south, front, back) = _unpack(runs, k)
    kx, ky, kz, real = scales[c, 0], scales[c, 1], scales[c, 2], w.dtype.type
    to_north, to_south = ky * real(north > 0), ky * real(south > 0)
    to_front, to_back, to_east = kz * real(front > 0), kz * real(back > 0), kx * real(east > 0)
    for i in range(length):
        p = start + i
        result = kx * joined[column + i] * _link(w, p - west, p, both)
        result += to_east * joined[column + i + east] * _link(w, p, p + east, both)
        result += to_north * _link(w, p - north, p, both) + to_south * _link(w, p, p + south, both)
        if third is not None:
            result += to_front * _link(w, p - front, p, both) + to_back * _link(
                w, p, p + back, both
            )
        out[i] = result


@inline
def weigh_run(
    k: int,
    x: NDArray,
    w: NDArray,
    tables: Any,
    rule: int,
    threshold: float,
    row: NDArray,
    values: NDArray,
) -> float:
    start, length = tables[0][k, START], tables[0][k, LENGTH]
    _squares(x, k, *tables, row)
    result = weigh_row(row, length, rule, threshold, values)
    if rule != SUM_ONLY:
        for i in range(length):
            w[start + i] = row[i]
    return result


@inline
def energy_run(k: int, x: NDArray, w: NDArray, tables: Any, row: NDArray) -> float:
    result, start = 0.0, tables[0][k, START]
    _squares(x, k, *tables, row)
    for i in range(tables[0][k, LENGTH]):
        result += w[start + i] * row[i]
    return result


@kernel
def weigh(
    first: int, stop: int, x: NDArray, w: NDArray, tables: Any, rule: int, threshold: float
) -> float:
    result, row, values = 0.0, np.empty(RUN, w.dtype), np.empty(RUN, w.dtype)
    for k in range(first, stop):
        result += weigh_run(k, x, w, tables, rule, threshold, row, values)
    return result


@kernel
def energy(first: int, stop: int, x: NDArray, w: NDArray, tables: Any) -> float:
    result, row = 0.0, np.empty(RUN, w.dtype)
    for k in range(first, stop):
        result += energy_run(k, x, w, tables, row)
    return result


@kernel
def diverge(
    first: int, stop: int, x: NDArray, w: NDArray, tables: Any, scale: Any, out: NDArray, add: bool
) -> None:
    runs, row, zero = tables[0], np.empty(RUN, x.dtype), x.dtype.type(0)
    for k in range(first, stop):
        start = runs[k, START]
        for c in range(len(x)):
            outflow(x, w, c, k, *tables, row)
            for i in range(runs[k, LENGTH]):
                out[c, start + i] = (out[c, start + i] if add else zero) + scale * row[i]


@kernel
def diagonal(first: int, stop: int, out: NDArray, w: NDArray, tables: Any, scale: Any) -> None:
    runs, row = tables[0], np.empty(RUN, w.dtype)
    for k in range(first, stop):
        start = runs[k, START]
        for c in range(len(out)):
            stiffness(w, c, k, *tables, row)
            for i in range(runs[k, LENGTH]):
                out[c, start + i] += scale * row[i]
