"""Threaded passes over a flat model and its bounds, which may be views of one number."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel


@kernel
def hold(
    start: int, stop: int, gradient: NDArray, x: NDArray, low: NDArray, high: NDArray, free: NDArray
) -> None:
    """Mark the entries that do not push against a bound, and clear the others' gradient."""
    for i in range(np.uint64(start), np.uint64(stop)):
        free[i] = (x[i] > low[i]) if gradient[i] > 0 else (x[i] < high[i])
        gradient[i] *= free[i]


@kernel
def clip(start: int, stop: int, x: NDArray, low: NDArray, high: NDArray) -> complex:
    """Returns the new x·x, plus i times the number of entries that were outside."""
    total, outside = 0.0, 0
    for i in range(np.uint64(start), np.uint64(stop)):
        value = low[i] if x[i] < low[i] else high[i] if x[i] > high[i] else x[i]
        outside += value != x[i]
        x[i] = value
        total += np.float64(value) ** 2
    return complex(total, outside)
