"""Pixels that stand out from their plane more sharply than light can."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, inline, kernel
from invgd._kernels.threads import run

# The ground under a spike is the fifth lowest of the 24 pixels round it.
_GROUND_RANK = 4


def find(
    planes: NDArray, least: float, slack: float, factors: tuple[float, ...], footprint: NDArray
) -> NDArray:
    """The flat indices of the spikes, bright or dark, in a stack of planes.

    A spike rises above a neighbour by `least`, and by a factor times what that neighbour rises
    above the ground, less `slack`. The three `factors`, which may be infinite, are for the highest
    of the eight neighbours; the fourth highest; and the highest level at which `footprint`, some
    offsets (down, right), fits under the image while touching the pixel.
    """
    marks = np.zeros(planes.shape, bool)
    limits = planes.dtype.type(least), float(slack), np.array(factors, float), footprint
    count = run(_mark, len(planes) * planes.shape[1], planes.size, planes, marks, *limits)
    return np.flatnonzero(marks) if count else np.empty(0, np.int64)


@helper
def _mirrored(place: int, side: int) -> int:
    return abs(place) if place < side else 2 * side - 2 - place


@helper
def _insert(ordered: NDArray, count: int, value: float) -> None:
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value


@inline
def _stands_out(planes: NDArray, z: int, rows: Any, columns: Any, lines_too: bool) -> float:
    """How far a pixel lies above or below its four neighbours, or else two opposite ones."""
    here = planes[z, rows[1], columns[1]]
    west, east = planes[z, rows[1], columns[0]], planes[z, rows[1], columns[2]]
    north, south = planes[z, rows[0], columns[1]], planes[z, rows[2], columns[1]]
    over = here - max(west, east), here - max(north, south)
    under = min(west, east) - here, min(north, south) - here
    both = max(min(over[0], over[1]), min(under[0], under[1]))
    either = max(max(over[0], over[1]), max(under[0], under[1]))
    return either if lines_too else both


@helper
def _fits(planes: NDArray, z: int, y: int, x: int, footprint: NDArray) -> tuple[float, float]:
    """The highest level at which the footprint fits under the image there; the lowest over it."""
    height, width = planes.shape[1:]
    under, over = -np.inf, np.inf
    for placing in range(9 * len(footprint)):
        top = y - footprint[placing // 9, 0] + placing % 3 - 1
        left = x - footprint[placing // 9, 1] + placing // 3 % 3 - 1
        lowest, highest = np.inf, -np.inf
        for point in range(len(footprint)):
            row, column = top + footprint[point, 0], left + footprint[point, 1]
            if 0 <= row < height and 0 <= column < width:  # The rest may lie outside the frame.
                value = planes[z, row, column]
                lowest, highest = min(lowest, value), max(highest, value)
        if lowest < np.inf:
            under, over = max(under, lowest), min(over, highest)
    return under, over


@kernel
def _mark(
    first: int,
    stop: int,
    planes: NDArray,
    marks: NDArray,
    least: float,
    slack: float,
    factors: NDArray,
    footprint: NDArray,
) -> int:
    height, width = planes.shape[1:]
    suspect, near, round_ = np.empty(width, np.uint8), np.empty(8), np.empty(24)
    one, lines_too, count = np.uint64(1), min(factors[1], factors[2]) < np.inf, 0
    for row in range(first, stop):
        z, y = row // height, row % height
        up, down = _mirrored(y - 1, height), _mirrored(y + 1, height)
        # A quick test against the four neighbours clears nearly every pixel.
        for x in range(one, np.uint64(width - 1)):
            suspect[x] = (
                _stands_out(planes, z, (up, y, down), (x - one, x, x + one), lines_too) > least
            )
        for edge, beside in ((0, 1), (width - 1, width - 2)):
            suspect[edge] = (
                _stands_out(planes, z, (up, y, down), (beside, edge, beside), lines_too) > least
            )
        suspects = 0
        for x in range(np.uint64(width)):
            suspects += suspect[x]
        column = -1
        for _ in range(suspects):
            column += 1
            while not suspect[column]:
                column += 1
            inner = outer = 0
            for dy in range(-2, 3):
                for dx in range(-2, 3):
                    if dy or dx:
                        other = planes[z, _mirrored(y + dy, height), _mirrored(column + dx, width)]
                        _insert(round_, outer, other)
                        outer += 1
                        if max(abs(dy), abs(dx)) == 1:
                            _insert(near, inner, other)
                            inner += 1
            fits = _fits(planes, z, y, column, footprint) if factors[2] < np.inf else (0.0, 0.0)
            highs, lows = (near[7], near[4], fits[0]), (near[0], near[3], fits[1])
            for test in range(3):
                high, low, factor = highs[test], lows[test], factors[test]
                bright = max(least, factor * max(high - round_[_GROUND_RANK] - slack, 1e-300))
                dark = max(least, factor * max(round_[23 - _GROUND_RANK] - low - slack, 1e-300))
                if planes[z, y, column] - high > bright or low - planes[z, y, column] > dark:
                    marks[z, y, column] = True
                    count += 1
    return count
