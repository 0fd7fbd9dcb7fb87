"""The minimum of a small dense quadratic within a box (Lawson and Hanson, 1974).

One entry at a time leaves or meets a bound, and the Cholesky factor of the free ones follows.
"""

import math

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, kernel

_DEPENDENT = 1e-12  # A pivot that is lost in rounding, beside its diagonal entry.


@kernel
def box_minima(
    hessian: NDArray, slopes: NDArray, low: NDArray, high: NDArray, points: NDArray, inner: NDArray
) -> NDArray:
    """Move each row of `points`, at which the gradient is that row of `slopes`, to its minimum.

    Returns the trace of H⁻¹·`inner`ᵀ·`inner` over each one's free entries; NaN if those are too
    nearly dependent.
    """
    size = len(hessian)
    factor, free, work = np.zeros((size, size)), np.zeros(size, np.int64), np.zeros(size)
    traces = np.full(len(points), np.nan)
    count, trace = -1, math.nan
    for row in range(len(points)):
        x, inside = points[row], 0
        for j in range(size):
            inside += low[j] < x[j] < high[j]
        is_kept = inside == count  # The last row's factor serves if the same entries are free.
        for a in range(count):
            is_kept &= low[free[a]] < x[free[a]] < high[free[a]]
        count, has_changed = _descend(
            hessian, slopes[row], low, high, x, factor, free, work, count if is_kept else -1
        )
        if count >= 0 and has_changed:
            trace = 0.0
            for each in range(len(inner)):
                for a in range(count):
                    work[a] = inner[each, free[a]]
                trace += _substitute(factor, count, work)
        traces[row] = trace if count >= 0 else math.nan
    return traces


@helper
def _descend(
    hessian: NDArray,
    slope: NDArray,
    low: NDArray,
    high: NDArray,
    x: NDArray,
    factor: NDArray,
    free: NDArray,
    work: NDArray,
    count: int,
) -> tuple[int, bool]:
    """From `count` free entries, or −1 to find them. Returns the same, and whether they changed."""
    size, gained, has_changed = x.size, 0.0, count < 0
    if has_changed:
        count = 0
        for j in range(size):
            if low[j] < x[j] < high[j]:
                if not _append(hessian, j, factor, free, count, work):
                    return -1, True
                count += 1
    for _ in range(20 * size):
        for a in range(count):
            work[a] = -slope[free[a]]
        gain = _substitute(factor, count, work)
        for a in range(count - 1, -1, -1):
            work[a] /= factor[a, a]
            entry = work[a]
            for b in range(np.uint64(a)):
                work[b] -= factor[a, b] * entry
        step, blocked = 1.0, -1
        for a in range(count):
            room = (high[free[a]] if work[a] > 0 else low[free[a]]) - x[free[a]]
            if abs(room) <= step * abs(work[a]) and work[a]:
                step, blocked = room / work[a], a
        for a in range(count):
            j, move = free[a], step * work[a]
            x[j] = min(max(x[j] + move, low[j]), high[j])
            for i in range(np.uint64(size)):
                slope[i] += move * hessian[j, i]
        gained += step * gain
        if blocked >= 0:
            x[free[blocked]] = high[free[blocked]] if work[blocked] > 0 else low[free[blocked]]
            _remove(blocked, factor, free, count)
            count, has_changed = count - 1, True
            continue
        best, most = -1, 1e-22 * gained
        for j in range(size):
            is_pulled = x[j] == (low[j] if slope[j] < 0 else high[j]) and low[j] < high[j]
            if is_pulled and slope[j] ** 2 > most * hessian[j, j]:
                best, most = j, slope[j] ** 2 / hessian[j, j]
        if best < 0:
            return count, has_changed
        if not _append(hessian, best, factor, free, count, work):
            return -1, True
        count, has_changed = count + 1, True
    return -1, True


@helper
def _substitute(factor: NDArray, count: int, v: NDArray) -> float:
    """v ← L⁻¹v. Returns its squared norm."""
    squares = 0.0
    for a in range(count):
        known = 0.0
        for b in range(np.uint64(a)):
            known += factor[a, b] * v[b]
        v[a] = (v[a] - known) / factor[a, a]
        squares += v[a] ** 2
    return squares


@helper
def _append(
    hessian: NDArray, j: int, factor: NDArray, free: NDArray, count: int, work: NDArray
) -> bool:
    for a in range(count):
        work[a] = hessian[j, free[a]]
    pivot = hessian[j, j] - _substitute(factor, count, work)
    for a in range(count):
        factor[count, a] = work[a]
    free[count], factor[count, count] = j, math.sqrt(max(pivot, 0.0))
    return pivot > _DEPENDENT * hessian[j, j]


@helper
def _remove(place: int, factor: NDArray, free: NDArray, count: int) -> None:
    """Close the gap, and rotate away what then lies above the diagonal."""
    for a in range(place, count - 1):
        free[a] = free[a + 1]
        for b in range(a + 2):
            factor[a, b] = factor[a + 1, b]
    for b in range(place, count - 1):
        length = math.sqrt(factor[b, b] ** 2 + factor[b, b + 1] ** 2)
        cosine, sine = factor[b, b] / length, factor[b, b + 1] / length
        for a in range(b, count - 1):
            left, right = factor[a, b], factor[a, b + 1]
            factor[a, b], factor[a, b + 1] = (
                cosine * left + sine * right,
                cosine * right - sine * left,
            )
