"""The built-in penalties, applied to a row of squared magnitudes while it is in the cache."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, inline

# What `weigh_row` does. The first two serve adaptive thresholds and penalties written in Python.
SUM_ONLY, MAGNITUDE, HUBER, TUKEY, CHARBONNIER, CAUCHY, QUADRATIC = range(7)


@inline
def total(row: NDArray, length: int) -> float:
    """The sum in float64. In a loop of its own, so that float32 loops keep their full width."""
    result = 0.0
    for i in range(length):
        result += row[i]
    return result


@helper
def weigh_row(row: NDArray, length: int, rule: int, threshold: float, values: NDArray) -> float:
    """Replace each s² by its weight ρ′(s)/s and return Σρ(s); or by s, and return Σs."""
    real = row.dtype.type
    one, half, third = real(1), real(0.5), real(1 / 3)
    gamma, inverse = real(threshold), real(1 / threshold)
    if rule == HUBER:
        for i in range(length):
            square = row[i]
            large = gamma * gamma if square < gamma * gamma else square
            row[i] = one / np.sqrt(large)
            values[i] = half * (square + large) * row[i]
    elif rule == TUKEY:
        for i in range(length):
            room = max(one - row[i] * inverse * inverse, real(0))
            row[i] = real(2) * (room * inverse) * (room * inverse)
            values[i] = third * (one - room * room * room)
    elif rule == CHARBONNIER:
        for i in range(length):
            value = np.sqrt(row[i] + gamma * gamma)
            row[i], values[i] = one / value, value
    elif rule == CAUCHY:
        for i in range(length):
            ratio = row[i] * inverse * inverse
            row[i], values[i] = one / (one + ratio), half * gamma * gamma * np.log1p(ratio)
    elif rule == QUADRATIC:
        for i in range(length):
            row[i], values[i] = one, half * row[i]
    else:
        for i in range(length):
            row[i] = np.sqrt(row[i])
        return total(row, length)
    return total(values, length)
