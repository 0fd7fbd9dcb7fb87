"""Fused passes for photon counts: the Poisson loss, and a direction scaled by the light."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel


@kernel
def freeze(
    start: int,
    stop: int,
    predicted: NDArray,
    counts: NDArray,
    weights: Any,
    unit: Any,
    slopes: NDArray,
    bends: NDArray,
    ratios: NDArray,
) -> complex:
    """Fill in the loss's two derivatives, and each prediction over its count.

    Returns the loss but for −Σ weights·counts·log(ratios), plus i times the squared misfit.
    """
    real = predicted.dtype.type
    one, value, misfit = real(1), 0.0, 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        count, weight = counts[i], one if weights is None else real(weights[i])
        is_dark = count == 0
        mean = max(predicted[i], real(1e-3) * (-unit if is_dark else count))
        below = predicted[i] - mean
        # With no count the loss is a straight line. A little curvature keeps steps finite.
        inverse = one / (mean + unit if is_dark else mean)
        bend = (real(1e3 if below < 0 else 0.1) if is_dark else count * inverse) * inverse
        slope = one - count * inverse
        slopes[i], bends[i] = weight * (slope + bend * below), weight * bend
        ratios[i] = one if is_dark else mean / count
        value += weight * (mean - count + below * (slope + real(0.5) * bend * below))
        misfit += weight * (predicted[i] - count) ** 2
    return complex(value, misfit)


@kernel
def scale(
    start: int,
    stop: int,
    gradient: NDArray,
    x: NDArray,
    low: NDArray,
    gains: NDArray,
    most: Any,
    out: NDArray,
) -> None:
    """out = (x − low)·min(gains·gradient, most)."""
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = (x[i] - low[i]) * min(gains[i] * gradient[i], most)
