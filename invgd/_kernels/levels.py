"""A curve's value at the mean of each pixel's neighbours, in one pass."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import inline, kernel


@inline
def _mirrored(place: int, side: int) -> int:
    place %= 2 * side
    return place if place < side else 2 * side - 1 - place


@kernel
def curve_around(
    start: int,
    stop: int,
    values: NDArray,
    reach: tuple[int, int, int],
    knots: NDArray,
    bends: NDArray,
    first: float,
    out: NDArray,
) -> None:
    """For rows of (tile, z, y, x): first + Σ bends·max(mean − knots, 0)."""
    _, depth, height, width = values.shape
    others = (2 * reach[0] + 1) * (2 * reach[1] + 1) * (2 * reach[2] + 1) - 1
    padded, means, found = np.empty(width + 2 * reach[2]), np.empty(width), np.empty(width)
    sums = padded[reach[2] :]
    for row in range(start, stop):
        tile, z, y = row // (depth * height), row // height % depth, row % height
        for i in range(width):
            sums[i], means[i], found[i] = 0, -values[tile, z, y, i], first
        for plane in range(z - reach[0], z + reach[0] + 1):
            for line in range(y - reach[1], y + reach[1] + 1):
                source = values[tile, _mirrored(plane, depth), _mirrored(line, height)]
                for i in range(width):
                    sums[i] += source[i]
        for i in range(reach[2]):
            padded[reach[2] - 1 - i] = sums[_mirrored(-1 - i, width)]
            sums[width + i] = sums[_mirrored(width + i, width)]
        for shift in range(2 * reach[2] + 1):
            shifted = padded[shift:]
            for i in range(width):
                means[i] += shifted[i]
        for knot, bend in zip(knots, bends):  # noqa: B905
            for i in range(width):
                found[i] += bend * max(means[i] / others - knot, 0.0)
        for i in range(width):
            out[tile, z, y, i] = found[i]
