"""One pass: group each patch on a mesh with those most like it, filter, and average."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd._kernels import groups
from invgd._kernels.lanes import LANES
from invgd._kernels.threads import run
from invgd.patches.covariance import Covariance

#: The corners that are searched, for each number of axes. The last side is a multiple of `LANES`.
WINDOW = {1: (1, 1, 512), 2: (1, 31, 32), 3: (7, 9, 16)}


class Grouping(NamedTuple):
    side: int  # Of a patch.
    stride: int  # Of the mesh.
    size: int  # The patches in a group, a multiple of `LANES`.


def filtered(
    noisy: NDArray,
    pilot: NDArray,
    guide: NDArray,
    covariance: Covariance,
    grouping: Grouping,
    *,
    phase: int = 0,
    lacking: float | None = None,
) -> NDArray:
    """A new float32 estimate. Groups are found in `guide`, and their weights in `pilot`.

    `phase` shifts the mesh. If the pilot is the noisy image itself, it holds the noise's
    covariance already, and only the share `lacking` is added to keep the system definite.
    """
    grid = noisy.shape[1:]
    shape, patch, window = _sides(grid, grouping)
    tables = _tables(shape, patch, window, grouping.size, len(guide))

    def flat(array: NDArray) -> NDArray:
        if (extra := shape[-1] - grid[-1]) > 0:
            array = np.pad(array, [(0, 0)] * len(grid) + [(0, extra)], "symmetric")
        return np.ascontiguousarray(array, np.float32).reshape(len(array), -1)

    noise = groups.GroupNoise(
        (covariance.levels * math.sqrt(math.prod(patch))).astype(np.float32),
        np.ones((1, 1), np.float32) if covariance.gains is None else flat(covariance.gains),
        covariance.within(window),
        np.float32(lacking or 1),
        np.float32(1 + (lacking or 0)),
    )
    sums, weights = (np.zeros((len(noisy), math.prod(shape)), np.float32) for _ in range(2))
    arrays = flat(noisy), flat(pilot), flat(guide).ravel(), tables, noise, sums, weights
    strides = [min(grouping.stride, side) for side in patch]
    mesh = [
        np.unique([0, *range(phase % stride, n - side, stride), n - side])
        for n, side, stride in zip(shape, patch, strides, strict=True)
    ]
    # Threads take bands along one axis, so wide that two with another between them share no pixel.
    widths = [(w + p) // stride + 2 for w, p, stride in zip(window, patch, strides, strict=True)]
    axis = max(range(3), key=lambda axis: (min(len(mesh[axis]) // widths[axis], 16), -axis))

    def add_band(start: int, stop: int) -> None:
        band = (*mesh[:axis], mesh[axis][start:stop], *mesh[axis + 1 :])
        groups.add_corrections(band, *arrays)

    run(add_band, len(mesh[axis]), 1000 * noisy.size, least=widths[axis], apart=True)
    sums, weights = (array.reshape(-1, *shape) for array in (sums, weights))
    for along, side in enumerate(patch, 1):  # From each patch's corner to all its pixels.
        if side > 1:
            ndimage.correlate1d(
                weights, np.ones(side), along, weights, "constant", 0, (side - 1) // 2
            )
    sums /= weights
    estimate = sums[..., : grid[-1]].reshape(noisy.shape)
    estimate += noisy
    return estimate


def _sides(grid: tuple[int, ...], grouping: Grouping) -> tuple[list[int], list[int], list[int]]:
    """Of the volume, a patch and the window. A narrow volume is mirrored out to hold a group."""
    shape = [1] * (3 - len(grid)) + list(grid)
    patch = [min(grouping.side, (side + 1) // 2 if side > 3 else side) for side in shape[:2]]
    patch.append(grouping.side)
    corners = [n - side + 1 for n, side in zip(shape, patch, strict=True)]
    window = [min(pair) for pair in zip(WINDOW[len(grid)], corners, strict=True)]
    fewest = math.ceil(grouping.size / (window[0] * window[1] * LANES))
    window[2] = LANES * max(window[2] // LANES, fewest)
    shape[2] = max(shape[2], window[2] + patch[2] - 1)
    return shape, patch, window


def _tables(
    shape: list[int], patch: list[int], window: list[int], size: int, guides: int
) -> groups.Tables:
    def offsets(sides: list[int], within: list[int]) -> NDArray:
        places = tuple(np.indices(sides).reshape(len(sides), -1))
        return np.asarray(np.ravel_multi_index(places, within))

    last = [n - side - count + 1 for n, side, count in zip(shape, patch, window, strict=True)]
    return groups.Tables(
        (shape[0], shape[1], shape[2]),
        (last[0], last[1], last[2]),
        (window[0], window[1], window[2]),
        offsets(patch, shape),
        offsets([guides, *patch], [guides, *shape]),
        int(np.ravel_multi_index([side // 2 for side in patch], shape)),
        offsets(window, shape),
        offsets(window, [2 * side - 1 for side in window]),
        size,
    )
