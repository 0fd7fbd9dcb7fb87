"""Dropping negligible effects without a jump, by a garrote (Breiman, 1995)."""

import math

import numpy as np
from numpy.typing import NDArray

NEGLIGIBLE = 0.12  # A relative difference in variance.


def kept(size: float, least: float) -> float:
    """The share of an effect that is kept: none up to `least`, and soon all of it."""
    return 1 - (least / size) ** 8 if size > least else 0.0


def shrunk(
    logs: NDArray, least: float, weights: NDArray | None = None, share: float = 1
) -> NDArray:
    """A `share` of their differences from their mean, if that scatters by more than `least`."""
    mean = np.average(logs, weights=weights)
    scatter = share * math.sqrt(np.average((logs - mean).clip(-1, 1) ** 2, weights=weights))
    return mean + (logs - mean) * share * kept(scatter, least)
