"""Fused passes for any finite differences of up to four taps, such as the Hessian's.

`tables` holds, for each difference: its taps' flat offsets from the start of a row, their
coefficients, the rows on which it fits, and the first column and number of columns on which it
fits. Then come the channels' gains and the length of a row. Indices are unsigned and may wrap.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, inline, kernel, square
from invgd._kernels.weights import weigh_row

TAPS = 4


@inline
def taps_of(row: int, tables: Any, k: int) -> Any:
    """The indices and coefficients of difference `k`, along the row that begins at index `row`."""
    offsets, factors = tables[0], tables[1]
    places = row + offsets[k, 0], row + offsets[k, 1], row + offsets[k, 2], row + offsets[k, 3]
    return places, (factors[k, 1], factors[k, 2], factors[k, 3])


@inline
def difference_at(x: NDArray, c: int, i: int, taps: Any) -> Any:
    (p, q, r, s), (fq, fr, fs) = taps
    base = x[c, p + i]  # The coefficients sum to zero; this form keeps constants exact.
    return fq * (x[c, q + i] - base) + fr * (x[c, r + i] - base) + fs * (x[c, s + i] - base)


@inline
def spread_flux(
    flux: NDArray, c: int, row: int, tables: Any, k: int, scale: Any, out: NDArray
) -> None:
    """Add the adjoint of difference `k` to `out`."""
    offsets, factors, _, spans, gains, _ = tables
    for tap in range(TAPS):
        target, factor = row + offsets[k, tap], scale * gains[c] * factors[k, tap]
        if factor != 0:
            for i in range(spans[k, 1]):
                out[c, target + i] += factor * flux[i]


@helper
def _squares(x: NDArray, r: int, tables: Any, out: NDArray) -> None:
    _, _, fits, spans, gains, width = tables
    for i in range(width):
        out[i] = 0
    for c in range(len(x)):
        for k in range(len(fits)):
            if fits[k, r]:
                taps, first, gain = taps_of(np.uint64(r) * width, tables, k), spans[k, 0], gains[c]
                for i in range(spans[k, 1]):
                    out[first + i] += gain * square(difference_at(x, c, i, taps))


@kernel
def weigh(
    start: int, stop: int, x: NDArray, w: NDArray, tables: Any, rule: int, threshold: float
) -> float:
    total, width = 0.0, tables[-1]
    row, values = np.empty(width, w.dtype), np.empty(width, w.dtype)
    for r in range(start, stop):
        _squares(x, r, tables, row)
        total += weigh_row(row, width, rule, threshold, values)
        for i in range(width):
            w[np.uint64(r) * width + i] = row[i]
    return total


@kernel
def energy(start: int, stop: int, x: NDArray, w: NDArray, tables: Any) -> float:
    total, width = 0.0, tables[-1]
    row = np.empty(width, w.dtype)
    for r in range(start, stop):
        _squares(x, r, tables, row)
        for i in range(width):
            total += w[np.uint64(r) * width + i] * row[i]
    return total


@kernel
def diverge(
    start: int, stop: int, x: NDArray, w: NDArray, tables: Any, scale: Any, out: NDArray, add: bool
) -> None:
    _, _, fits, spans, _, width = tables
    flux = np.empty(width, x.dtype)
    for r in range(start, stop):
        row = np.uint64(r) * width
        for c in range(len(x)):
            for k in range(len(fits)):
                if not fits[k, r]:
                    continue
                taps, first, length = taps_of(row, tables, k), row + spans[k, 0], spans[k, 1]
                for i in range(length):
                    flux[i] = w[first + i] * difference_at(x, c, i, taps)
                spread_flux(flux, c, row, tables, k, scale, out)


@kernel
def diagonal(start: int, stop: int, out: NDArray, w: NDArray, tables: Any, scale: Any) -> None:
    offsets, factors, fits, spans, gains, width = tables
    for r in range(start, stop):
        row = np.uint64(r) * width
        for c in range(len(out)):
            for k in range(len(fits)):
                for tap in range(TAPS if fits[k, r] else 0):
                    first, target = row + spans[k, 0], row + offsets[k, tap]
                    factor = scale * gains[c] * factors[k, tap] * factors[k, tap]
                    for i in range(spans[k, 1]):
                        out[c, target + i] += factor * w[first + i]
