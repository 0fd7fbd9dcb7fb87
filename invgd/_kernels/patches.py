"""Search a window round each pixel for the patches most like its own.

A candidate is one integer: the bits of its float32 distance, with the lowest replaced by the number
of its shift. Keeping the best few is then a chain of integer minima and maxima, which vectorises.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, kernel
from invgd._kernels.threads import run

_NOBODY = np.iinfo(np.int32).max


def nearest(
    guide: NDArray, count: int, patch: tuple[int, ...], search: tuple[int, ...]
) -> tuple[NDArray, NDArray]:
    """Flat indices and mean squared patch differences of each pixel's `count` best matches.

    `guide` is float32 (channel, z, y, x); `patch` and `search` are radii along z, y and x. Where
    the window holds too few pixels, a pixel is its own match at an infinite distance.
    """
    window = itertools.product(*(range(-radius, radius + 1) for radius in search))
    shifts = np.array(sorted(window, key=lambda shift: math.hypot(*shift)))[1:]  # Ties go near.
    padded = np.pad(guide, [(0, 0), *((radius, radius) for radius in patch)], mode="symmetric")
    pixels = guide[0].size
    index, distance = np.empty((pixels, count), np.uint32), np.empty((pixels, count), np.float32)
    shift_bits = np.int32((1 << len(shifts).bit_length()) - 1)
    arguments = np.ascontiguousarray(padded), patch, shifts, shift_bits, index, distance
    run(_search, pixels // guide.shape[-1], guide.size * len(shifts), *arguments)
    distance /= len(guide) * math.prod(2 * radius + 1 for radius in patch)
    return index, distance


@helper
def _patch_distances(
    padded: NDArray,
    patch: tuple[int, int, int],
    corner: tuple[int, int, int],
    shift: NDArray,
    columns: NDArray,
    out: NDArray,
) -> None:
    """Squared differences between a run of patches from `corner` and the same run shifted."""
    z, y, x = corner
    length = len(out) + 2 * patch[2]
    columns[:length] = 0
    for c in range(len(padded)):
        for plane in range(z, z + 2 * patch[0] + 1):
            for row in range(y, y + 2 * patch[1] + 1):
                own = padded[c, plane, row, x:]
                other = padded[c, plane + shift[0], row + shift[1], x + shift[2] :]
                for i in range(length):
                    columns[i] += (own[i] - other[i]) ** 2
    out[:] = 0
    for offset in range(2 * patch[2] + 1):
        shifted = columns[offset:]
        for i in range(len(out)):
            out[i] += shifted[i]


@kernel
def _search(
    start: int,
    stop: int,
    padded: NDArray,
    patch: tuple[int, int, int],
    shifts: NDArray,
    shift_bits: np.int32,
    index: NDArray,
    distance: NDArray,
) -> None:
    depth, height = padded.shape[1] - 2 * patch[0], padded.shape[2] - 2 * patch[1]
    width, count = padded.shape[3] - 2 * patch[2], index.shape[1]
    columns, sums = np.empty(padded.shape[3], np.float32), np.empty(width, np.float32)
    best = np.empty((count, width), np.int32)
    keys, best_sums = sums.view(np.int32), best.view(np.float32)
    for r in range(start, stop):
        z, y = r // height, r % height
        best[:] = _NOBODY
        for number in range(len(shifts)):
            shift = shifts[number]
            first = max(0, -shift[2])
            length = width - abs(shift[2])
            if not (0 <= z + shift[0] < depth and 0 <= y + shift[1] < height and length > 0):
                continue
            _patch_distances(padded, patch, (z, y, first), shift, columns, sums[:length])
            for i in range(length):
                keys[i] = keys[i] & ~shift_bits | number
            for k in range(count):
                kept = best[k, first:]
                for i in range(length):
                    kept[i], keys[i] = min(kept[i], keys[i]), max(kept[i], keys[i])
        for i in range(width):
            pixel = r * width + i
            for k in range(count):
                if best[k, i] == _NOBODY:
                    index[pixel, k], distance[pixel, k] = pixel, np.inf
                    continue
                number = best[k, i] & shift_bits
                best[k, i] ^= number
                rows = shifts[number, 0] * height + shifts[number, 1]
                index[pixel, k] = pixel + rows * width + shifts[number, 2]
                distance[pixel, k] = best_sums[k, i]
