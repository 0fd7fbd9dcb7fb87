"""All that split Bregman does with one Huber term, in one pass. The tables are `stencil.py`'s."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel, square
from invgd._kernels.stencil import difference_at, spread_flux, taps_of
from invgd._kernels.weights import HUBER, weigh_row


@kernel
def shrink(
    start: int,
    stop: int,
    x: NDArray,
    carried: NDArray,
    tables: Any,
    settings: tuple[Any, Any, Any, Any, Any],
    out: NDArray,
) -> float:
    """Shrink v = ahead·Dx + carried to z, and add penalty·Dᴴ(Dx + v − 2z) to `out`. Returns Σρ(Dx).

    `carried` is (difference, channel, pixel), and becomes v − relaxation·z.
    """
    _, _, fits, spans, gains, width = tables
    threshold, softness, penalty, ahead, relaxation = settings
    one, value = gains.dtype.type(1), 0.0
    slopes, flux = np.empty((len(fits), len(x), width), x.dtype), np.empty(width, x.dtype)
    plain, shares = np.empty(width, gains.dtype), np.empty(width, gains.dtype)
    values = np.empty(width, gains.dtype)
    for r in range(start, stop):
        row = np.uint64(r) * width
        for i in range(width):
            plain[i] = shares[i] = 0
        for c in range(len(x)):
            for k in range(len(fits)):
                taps, first, gain = taps_of(row, tables, k), spans[k, 0], gains[c]
                length = spans[k, 1] * np.uint64(fits[k, r])
                for i in range(length):
                    slopes[k, c, i] = difference_at(x, c, i, taps)
                for i in range(length):
                    plain[first + i] += gain * square(slopes[k, c, i])
                for i in range(length):
                    v = ahead * slopes[k, c, i] + carried[k, c, row + first + i]
                    shares[first + i] += gain * square(v)
        value += weigh_row(plain, width, HUBER, threshold, values)
        for i in range(width):  # z is this share of v.
            shares[i] = one - softness / max(np.sqrt(shares[i]), threshold + softness)
        for c in range(len(x)):
            for k in range(len(fits)):
                if not fits[k, r]:
                    continue
                first = spans[k, 0]
                for i in range(spans[k, 1]):
                    v = ahead * slopes[k, c, i] + carried[k, c, row + first + i]
                    z = shares[first + i] * v
                    flux[i] = slopes[k, c, i] + v - z - z
                    carried[k, c, row + first + i] = v - relaxation * z
                spread_flux(flux, c, row, tables, k, penalty, out)
    return value
