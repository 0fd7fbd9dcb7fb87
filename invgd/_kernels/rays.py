"""Joseph's projector. A pixel at distance d from a ray weighs max(1 − d/c, 0) / c in it.

Here c = max(|cos|, |sin|) of the view. Views that are nearer the horizontal work on the transposed
slice, so that both directions run along rows.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, kernel
from invgd._kernels.threads import run

_MARGIN = 2  # Zeros at each end of a row, which spare the loops a test.


class Rays:
    def __init__(
        self, angles: NDArray, shape: Sequence[int], pivot: Sequence[int], count: int, centre: float
    ) -> None:
        self._shape, self._views, self._count = tuple(shape), angles.size, count
        cos, sin = np.cos(angles), np.sin(angles)
        first = centre + sin * pivot[0] - cos * pivot[1]  # The ray through pixel (0, 0).
        is_steep = np.abs(cos) >= np.abs(sin)
        # For each view: the ray at the first pixel, and its change with the row and the column.
        self._halves = [
            (np.flatnonzero(chosen), np.column_stack([first, down, across])[chosen])
            for chosen, down, across in ((is_steep, -sin, cos), (~is_steep, cos, -sin))
        ]

    def project(self, image: NDArray) -> NDArray:
        sinogram = np.empty((self._views, self._count), image.dtype)
        for (views, lines), rows in zip(self._halves, (image, image.T), strict=True):
            sums = np.zeros((views.size, self._count), image.dtype)
            run(_project, views.size, views.size * image.size, _padded(rows), lines, sums)
            sinogram[views] = sums
        return sinogram

    def spread(self, sinogram: NDArray) -> NDArray:
        halves = [np.zeros(shape, sinogram.dtype) for shape in (self._shape, self._shape[::-1])]
        for (views, lines), rows in zip(self._halves, halves, strict=True):
            run(_spread, len(rows), views.size * rows.size, _padded(sinogram[views]), lines, rows)
        return halves[0] + halves[1].T


def _padded(rows: NDArray) -> NDArray:
    padded = np.zeros((len(rows), rows.shape[1] + 2 * _MARGIN), rows.dtype)
    padded[:, _MARGIN:-_MARGIN] = rows
    return padded


@helper
def _span(first: float, step: float, size: int, count: int) -> tuple[int, int]:
    """The k below `count` for which first + k·step is within one of a padded row's values."""
    a, b = (_MARGIN - 1 - first) / step, (size - _MARGIN - first) / step
    return min(max(math.ceil(min(a, b)), 0), count), max(min(math.floor(max(a, b)) + 1, count), 0)


@kernel
def _project(start: int, stop: int, rows: NDArray, lines: NDArray, sums: NDArray) -> None:
    for view in range(start, stop):
        step, out = 1 / lines[view, 2], sums[view]
        for i in range(len(rows)):
            row, first = rows[i], _MARGIN - (lines[view, 0] + i * lines[view, 1]) * step
            low, high = _span(first, step, row.size, out.size)
            for ray in range(np.uint64(low), np.uint64(high)):
                place = first + np.int64(ray) * step
                j = np.int64(place)
                left, right = row[np.uint64(j)], row[np.uint64(j + 1)]
                out[ray] += left + (place - j) * (right - left)
        for ray in range(out.size):
            out[ray] *= abs(step)


@kernel
def _spread(start: int, stop: int, views: NDArray, lines: NDArray, rows: NDArray) -> None:
    for i in range(start, stop):
        out = rows[i]
        for view in range(len(views)):
            values, first = views[view], _MARGIN + lines[view, 0] + i * lines[view, 1]
            step = lines[view, 2]
            length = 1 / abs(step)
            low, high = _span(first, step, values.size, out.size)
            for j in range(np.uint64(low), np.uint64(high)):
                place = first + np.int64(j) * step
                ray = np.int64(place)
                past = (place - ray) * length
                left = max(1 - past, 0.0) * values[np.uint64(ray)]
                right = max(1 - length + past, 0.0) * values[np.uint64(ray + 1)]
                out[j] += length * (left + right)
