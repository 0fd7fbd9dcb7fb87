"""Fused passes for weighted differences between each pixel and a list of neighbours.

`tables` holds the neighbours' flat indices and squared coefficients, both (pixel, neighbour), and
the channels' gains.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel, square
from invgd._kernels.weights import weigh_row


@kernel
def _squares(x: NDArray, r: int, tables: Any, out: NDArray) -> None:
    neighbours, affinity, gains = tables
    out[:] = 0
    for c in range(len(x)):
        plane = x[c].ravel()
        for i in range(len(out)):
            pixel = np.uint64(r * len(out) + i)
            here, total = plane[pixel], out.dtype.type(0)
            for k in range(neighbours.shape[1]):
                total += affinity[pixel, k] * square(plane[neighbours[pixel, k]] - here)
            out[i] += gains[c] * total


@kernel
def weigh(
    start: int, stop: int, x: NDArray, w: NDArray, tables: Any, rule: int, threshold: float
) -> float:
    total, values = 0.0, np.empty(w.shape[1], w.dtype)
    for r in range(start, stop):
        _squares(x, r, tables, w[r])
        total += weigh_row(w[r], np.uint64(len(values)), rule, threshold, values)
    return total


@kernel
def energy(start: int, stop: int, x: NDArray, w: NDArray, tables: Any) -> float:
    total = 0.0
    row = np.empty(w.shape[1], w.dtype)
    for r in range(start, stop):
        _squares(x, r, tables, row)
        for i in range(len(row)):
            total += w[r, i] * row[i]
    return total


@kernel
def diverge(
    start: int, stop: int, x: NDArray, w: NDArray, tables: Any, scale: Any, out: NDArray, add: bool
) -> None:
    neighbours, affinity, gains = tables
    width = w.shape[1]
    for c in range(len(x)):
        plane, target = x[c].ravel(), out[c].ravel()
        for r in range(start, stop):
            for i in range(width):
                pixel = np.uint64(r * width + i)
                here, weight = plane[pixel], scale * gains[c] * w[r, i]
                outflow = x.dtype.type(0)
                for k in range(neighbours.shape[1]):
                    other = neighbours[pixel, k]
                    flux = weight * affinity[pixel, k] * (plane[other] - here)
                    target[other] += flux
                    outflow += flux
                target[pixel] -= outflow


@kernel
def diagonal(start: int, stop: int, out: NDArray, w: NDArray, tables: Any, scale: Any) -> None:
    neighbours, affinity, gains = tables
    weights = w.ravel()
    for c in range(len(out)):
        target = out[c].ravel()
        for pixel in range(start * w.shape[1], stop * w.shape[1]):
            for k in range(neighbours.shape[1]):
                link = scale * gains[c] * weights[pixel] * affinity[pixel, k]
                target[neighbours[pixel, k]] += link
                target[pixel] += link
