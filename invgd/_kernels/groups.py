"""Estimate each patch of a group as a combination of them all.

The columns of X are the pilot's patches, and N is the covariance of the noise between them. The
combinations Θ that sum to one and have the least expected error ‖XΘ − X‖² + tr(ΘᵀNΘ) are I − PN,
where P inverts XᵀX + N on the vectors that sum to zero. They are applied to the noisy patches.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import matching
from invgd._kernels.jit import helper, kernel
from invgd._kernels.lanes import LANES, load, spread, store
from invgd._kernels.matrices import ROWS, blank, invert, multiply

# Added to the diagonal, as shares of the trace and of the noise, so that float32 can invert it.
_ROUNDING, _FLOOR = np.float32(1e-6), np.float32(1e-4)


class Tables(NamedTuple):
    """Where patches lie in a flat volume."""

    shape: tuple[int, int, int]
    last: tuple[int, int, int]  # The last corner of a window.
    window: tuple[int, int, int]
    offsets: NDArray  # Of a patch's pixels from its corner.
    guide_offsets: NDArray  # The same, over all channels of the guide.
    middle: int
    shifts: NDArray  # Of each candidate from the window's corner.
    lags: NDArray  # The same, in the table of correlations.
    size: int  # Of a group.


class GroupNoise(NamedTuple):
    """Tables with one column are the same everywhere, and those with one row in every channel."""

    levels: NDArray  # For each channel, the norm of a patch of noise.
    gains: NDArray  # (channel, pixel): a factor on that.
    correlations: NDArray  # (channel, lag).
    lacking: np.float32  # The share of the noise's covariance that the pilot does not hold.
    removed: np.float32  # A factor on the correction.


@kernel
def add_corrections(
    places: tuple[NDArray, NDArray, NDArray],
    noisy: NDArray,
    pilot: NDArray,
    guide: NDArray,
    tables: Tables,
    noise: GroupNoise,
    sums: NDArray,
    weights: NDArray,
) -> None:
    """For the group of each corner on a mesh of places, add to `sums` what its patches change by.

    A patch's weight, the inverse of the variance that it keeps, is added at its corner.
    """
    size, window, offsets = tables.size, tables.window, tables.offsets
    pixels = -(-len(offsets) // ROWS) * ROWS
    patches, changes = blank(pixels, size), blank(pixels, size)
    system, covariance, mixing = blank(size, size), blank(size, size), blank(size, size)
    factors, each = blank(size, ROWS), blank(2, size)
    deviations, totals = each[0], each[1]
    rows = tables.shifts[:: window[2]].copy()
    distances = blank(len(rows) + 1, window[2])
    keys = distances.ravel().view(np.int32)[: len(tables.shifts)]
    members, corners = np.empty(size + 1, np.intp), np.empty(size, np.intp)
    lags, is_white = np.empty(size, np.intp), noise.correlations.shape[1] == 1
    for z in places[0]:
        for y in places[1]:
            for x in places[2]:
                first, own = _window_round(z, y, x, tables)
                corner = first + tables.shifts[own]
                matching.measure(guide, corner, tables.guide_offsets, first, rows, distances)
                matching.select(keys, own, members)
                for j in range(size):
                    corners[j], lags[j] = first + tables.shifts[members[j]], tables.lags[members[j]]
                for channel in range(len(noisy)):
                    _gather(pilot, channel, corners, offsets, patches)
                    multiply(patches.T, patches, system)
                    _add_noise(
                        noise, channel, corners, lags, tables, deviations, covariance, system
                    )
                    invert(system, factors)
                    _constrain(system, totals, -noise.removed)
                    if is_white:
                        _scale_columns(system, deviations, mixing)
                    else:
                        multiply(system, covariance, mixing)
                    _gather(noisy, channel, corners, offsets, patches)
                    multiply(patches, mixing, changes)
                    _weigh(mixing, totals)
                    _scatter(changes, totals, channel, corners, offsets, sums, weights)


@helper
def _window_round(z: int, y: int, x: int, tables: Tables) -> tuple[int, int]:
    """The corner of a window inside the volume, and the place in it of this corner."""
    shape, window, last = tables.shape, tables.window, tables.last
    front = min(max(z - window[0] // 2, 0), last[0])
    top = min(max(y - window[1] // 2, 0), last[1])
    left = min(max(x - window[2] // 2, 0), last[2])
    own = ((z - front) * window[1] + y - top) * window[2] + x - left
    return (front * shape[1] + top) * shape[2] + left, own


@helper
def _gather(image: NDArray, channel: int, corners: NDArray, offsets: NDArray, out: NDArray) -> None:
    """Patches as columns, less their mean, which changes no combination and saves digits."""
    size = len(corners)
    for pixel in range(len(offsets)):
        offset = offsets[pixel]
        for j in range(size):
            out[pixel, j] = image[channel, np.uintp(corners[j] + offset)]
    for pixel in range(len(offsets)):
        total = np.float32(0)
        for j in range(size):
            total += out[pixel, j]
        mean = spread(total / np.float32(size))
        for at in range(pixel * size, (pixel + 1) * size, LANES):
            store(out, at, load(out, at) - mean)


@helper
def _add_noise(
    noise: GroupNoise,
    channel: int,
    corners: NDArray,
    lags: NDArray,
    tables: Tables,
    deviations: NDArray,
    covariance: NDArray,
    system: NDArray,
) -> None:
    """Fill in N, which for white noise is only `deviations`, and add it to the system."""
    size, trace = len(corners), np.float32(0)
    row, is_even = channel % len(noise.gains), noise.gains.shape[1] == 1
    for j in range(size):
        gain = noise.gains[row, 0 if is_even else corners[j] + tables.middle]
        deviations[j] = noise.levels[channel] * gain
        trace += system[j, j]
    on_diagonal = noise.lacking
    if noise.correlations.shape[1] > 1:
        on_diagonal = _FLOOR
        for i in range(size):
            lag = tables.lags[-1] + lags[i]
            for j in range(size):
                correlation = noise.correlations[channel, np.uintp(lag - lags[j])]
                covariance[i, j] = deviations[i] * deviations[j] * correlation
        for at in range(0, size * size, LANES):
            store(system, at, load(system, at) + spread(noise.lacking) * load(covariance, at))
    for j in range(size):
        system[j, j] += _ROUNDING * trace + on_diagonal * deviations[j] * deviations[j]


@helper
def _constrain(inverse: NDArray, totals: NDArray, factor: np.float32) -> None:
    """Make it the inverse on the vectors that sum to zero, times a factor."""
    size = len(inverse)
    for lane in range(0, size, LANES):
        total = spread(0)
        for row in range(size):
            total += load(inverse, row * size + lane)
        store(totals, lane, total)
    whole = np.float32(0)
    for row in range(size):
        whole += totals[row]
    for row in range(size):
        share = spread(totals[row] / whole)
        for lane in range(0, size, LANES):
            left = load(inverse, row * size + lane) - share * load(totals, lane)
            store(inverse, row * size + lane, spread(factor) * left)


@helper
def _scale_columns(matrix: NDArray, roots: NDArray, out: NDArray) -> None:
    size = len(matrix)
    for lane in range(0, size, LANES):
        squares = load(roots, lane) * load(roots, lane)
        for at in range(lane, size * size, size):
            store(out, at, load(matrix, at) * squares)


@helper
def _weigh(mixing: NDArray, out: NDArray) -> None:
    """The inverse squared norm of each column of I + mixing."""
    size = len(mixing)
    for j in range(size):
        mixing[j, j] += np.float32(1)
    for lane in range(0, size, LANES):
        total = spread(0)
        for at in range(lane, size * size, size):
            total += load(mixing, at) * load(mixing, at)
        store(out, lane, total)
    for j in range(size):
        out[j] = np.float32(1) / out[j]


@helper
def _scatter(
    changes: NDArray,
    shares: NDArray,
    channel: int,
    corners: NDArray,
    offsets: NDArray,
    sums: NDArray,
    weights: NDArray,
) -> None:
    for j in range(len(corners)):
        weights[channel, corners[j]] += shares[j]
    for pixel in range(len(offsets)):
        offset = offsets[pixel]
        for j in range(len(corners)):
            sums[channel, np.uintp(corners[j] + offset)] += shares[j] * changes[pixel, j]
