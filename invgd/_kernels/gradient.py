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

RUN = 1024


@functools.lru_cache(maxsize=16)
def cut_into_runs(rows: int, width: int, axes: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
    """The runs, a mask that is zero at the start of a row, and how many runs apart neighbours are.

    `axes` holds (stride in rows, length) for each differenced axis but the last. A run is its
    start, length and first column, and the offsets west, east, north, south, front and back.
    """
    size, row = rows * width, np.arange(rows)
    offsets = np.zeros((rows, 4), np.int64)
    for k, (stride, length) in enumerate(axes):
        place = row // stride % length
        offsets[:, 2 * k] = stride * width * (place > 0)
        offsets[:, 2 * k + 1] = stride * width * (place < length - 1)
    changes = np.flatnonzero(np.diff(offsets, axis=0).any(axis=1)) + 1
    cuts = np.unique(np.r_[0, 1, changes * width, size - 1, size, np.arange(0, size, RUN)])
    start, number, far = cuts[:-1], np.arange(len(cuts) - 1), max(int(offsets.max()), 1)
    columns = start, np.diff(cuts), start % width, start > 0, start < size - 1
    runs = np.column_stack([*columns, offsets[start // width]]).astype(np.uint64)
    ahead = np.searchsorted(start, cuts[1:] + far) - 1 - number
    behind = number + 1 - np.searchsorted(start, np.maximum(start - far, 0), side="right")
    return runs, np.arange(width + RUN + 1) % width > 0, int(max(ahead.max(), behind.max()))


@inline
def unpack(tables: Any, k: int, c: int, origin: Any) -> Any:
    """The start and length of run `k`, and what the functions of one pixel need in channel `c`.

    `origin` is the pixel whose weight comes first, where the weights cover only a window.
    """
    runs, scales = tables[0], tables[2]
    offsets = runs[k, 3], runs[k, 4], runs[k, 5], runs[k, 6], runs[k, 7], runs[k, 8]
    starts = runs[k, 0], runs[k, 0] - np.uint64(origin), runs[k, 2]
    place = c, starts, offsets, (scales[c, 0], scales[c, 1], scales[c, 2])
    return runs[k, 0], runs[k, 1], place


@inline
def _square_at(x: NDArray, i: int, place: Any, joined: NDArray, third: Any, both: Any) -> Any:
    """|Dx|² at pixel `i` of a run."""
    c, (start, _, column), (west, east, north, south, front, back), (kx, ky, kz) = place
    p = start + i
    here = x[c, p]
    along = joined[column + i + east] * square(x[c, p + east] - here)
    down = square(x[c, p + south] - here)
    if both is not None:
        along += joined[column + i] * square(x[c, p - west] - here)
        down += square(x[c, p - north] - here)
    result = kx * along + ky * down
    if third is not None:
        result += kz * square(x[c, p + back] - here)
        if both is not None:
            result += kz * square(x[c, p - front] - here)
    return result


@inline
def _link(w: NDArray, first: int, second: int, both: Any) -> Any:
    """The weight of the difference between a pixel and the next."""
    return w[first] if both is None else w[first] + w[second]


@inline
def outflow_at(
    x: NDArray, w: NDArray, i: int, place: Any, joined: NDArray, third: Any, both: Any
) -> Any:
    """Dᴴ diag(w) D x at pixel `i` of a run, and that matrix's diagonal."""
    c, (start, first_weight, column), (west, east, north, south, front, back), (kx, ky, kz) = place
    p, q, real = start + i, first_weight + i, w.dtype.type
    here = x[c, p]
    to_west = kx * joined[column + i] * _link(w, q - west, q, both)
    to_east = kx * real(east > 0) * joined[column + i + east] * _link(w, q, q + east, both)
    to_north = ky * real(north > 0) * _link(w, q - north, q, both)
    to_south = ky * real(south > 0) * _link(w, q, q + south, both)
    flow = to_west * (here - x[c, p - west]) + to_east * (here - x[c, p + east])
    flow += to_north * (here - x[c, p - north]) + to_south * (here - x[c, p + south])
    stiffness = to_west + to_east + to_north + to_south
    if third is not None:
        to_front = kz * real(front > 0) * _link(w, q - front, q, both)
        to_back = kz * real(back > 0) * _link(w, q, q + back, both)
        flow += to_front * (here - x[c, p - front]) + to_back * (here - x[c, p + back])
        stiffness += to_front + to_back
    return flow, stiffness


@inline
def _squares(x: NDArray, k: int, tables: Any, out: NDArray) -> Any:
    """Fill `out` with |Dx|² along run `k`, and return the run's start and length."""
    start, length, place = unpack(tables, k, 0, 0)
    for i in range(length):
        out[i] = _square_at(x, i, place, tables[1], tables[3], tables[4])
    for c in range(1, len(x)):
        place = unpack(tables, k, c, 0)[2]
        for i in range(length):
            out[i] += _square_at(x, i, place, tables[1], tables[3], tables[4])
    return start, length


@inline
def weigh_run(
    k: int,
    x: NDArray,
    w: NDArray,
    origin: Any,
    tables: Any,
    rule: int,
    threshold: float,
    scratch: NDArray,
) -> float:
    row = scratch if rule == SUM_ONLY else w[tables[0][k, 0] - np.uint64(origin) :]
    _, length = _squares(x, k, tables, row)
    return weigh_row(row, length, rule, threshold, scratch)


@inline
def energy_run(k: int, x: NDArray, w: NDArray, origin: Any, tables: Any, scratch: NDArray) -> float:
    start, length = _squares(x, k, tables, scratch)
    result, first_weight = 0.0, start - np.uint64(origin)
    for i in range(length):
        result += w[first_weight + i] * scratch[i]
    return result


@kernel
def weigh(
    first: int, stop: int, x: NDArray, w: NDArray, tables: Any, rule: int, threshold: float
) -> float:
    result, scratch = 0.0, np.empty(RUN, w.dtype)
    for k in range(first, stop):
        result += weigh_run(k, x, w, 0, tables, rule, threshold, scratch)
    return result


@kernel
def energy(first: int, stop: int, x: NDArray, w: NDArray, tables: Any) -> float:
    result, scratch = 0.0, np.empty(RUN, w.dtype)
    for k in range(first, stop):
        result += energy_run(k, x, w, 0, tables, scratch)
    return result


@kernel
def diverge(
    first: int, stop: int, x: NDArray, w: NDArray, tables: Any, scale: Any, out: NDArray, add: bool
) -> None:
    scratch, zero = np.empty(RUN, x.dtype), x.dtype.type(0)
    for k in range(first, stop):
        for c in range(len(x)):
            start, length, place = unpack(tables, k, c, 0)
            for i in range(length):
                scratch[i] = outflow_at(x, w, i, place, tables[1], tables[3], tables[4])[0]
            for i in range(length):
                out[c, start + i] = (out[c, start + i] if add else zero) + scale * scratch[i]


@kernel
def diagonal(first: int, stop: int, out: NDArray, w: NDArray, tables: Any, scale: Any) -> None:
    scratch = np.empty(RUN, w.dtype)
    for k in range(first, stop):
        for c in range(len(out)):
            start, length, place = unpack(tables, k, c, 0)
            for i in range(length):
                scratch[i] = outflow_at(out, w, i, place, tables[1], tables[3], tables[4])[1]
            for i in range(length):
                out[c, start + i] += scale * scratch[i]
