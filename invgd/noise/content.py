"""Where an image holds more than noise, for images that are mostly empty."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.noise.estimate import MEDIAN_OF_NORMAL
from invgd.noise.field import Field
from invgd.sampling.layout import Layout, Pixels, filled
from invgd.sampling.windows import spread_windows

# Content is where the mean over a small box differs from that over a large one.
_BOXES = {1: (5, 81), 2: (3, 21), 3: (3, 11)}
_SIGNIFICANT = 4.75  # In standard deviations of that difference: chance marks a pixel in a million.
_PEAK = 8.0  # In the same units, above the lowest values nearby.
# In an image that counts as mostly empty: factors on the noise, and shares of the pixels.
_MOST_TEXTURE, _MOST_SHADING = 1.25, 1.25
_LITTLE_CONTENT, _MOST_CONTENT = 0.03, 0.25
_LEAST_PIXELS = 2000
_GLANCE = 20_000  # Pixels, which are enough to tell.
# A large image is searched in windows of the first size, for cells of the second.
_WINDOW, _CELL = {1: 1 << 20, 2: 1024, 3: 96}, {1: 1024, 2: 32, 3: 12}
_MOST_SEARCHED = 1 << 27
_MOST_PLACES = 64


def content_reach(ndim: int) -> int:
    return 3 * (_BOXES[ndim][1] // 2) + _BOXES[ndim][0] + 1


def prominence(field: Field, pixels: Pixels) -> NDArray:
    """For each (tile, *grid): above one where the image stands out from the noise."""
    return _significance(field, pixels) / _SIGNIFICANT


def widened(marks: NDArray, margin: tuple[int, ...] | None = None) -> NDArray:
    """The highest of (tile, *grid) within a margin."""
    margin = margin or (_BOXES[marks.ndim - 1][0],) * (marks.ndim - 1)
    return ndimage.maximum_filter(marks, (1, *(2 * reach + 1 for reach in margin)))


def is_mostly_empty(field: Field, sample: Pixels) -> bool:
    """Whether there is little content, on a ground that holds only noise."""
    if field.sigma == 0 or field.is_rough or sample.values[0].size < _LEAST_PIXELS:
        return False
    tiles = slice(None, None, max(sample.values[0].size // _GLANCE, 1))
    glance = Pixels(
        sample.values[:, tiles], None if sample.valid is None else sample.valid[:, tiles]
    )
    known = np.ones(glance.values.shape[1:], bool) if glance.valid is None else glance.valid.all(0)
    if not known.any():
        return False
    # Heavy tails hide layers that are plain to see, so such an image is not taken for empty.
    scores = _significance(replace(field, tails=(0.0, 0.0)), glance)
    if np.mean(scores[known] < _MOST_TEXTURE * MEDIAN_OF_NORMAL) <= 0.5:
        return False
    content = widened(scores > _SIGNIFICANT)
    if (share := content[known].mean()) < _LITTLE_CONTENT or share > _MOST_CONTENT:
        return bool(share < _LITTLE_CONTENT)
    # Under heavy noise a photograph looks empty too, but its level changes from place to place.
    ground = glance.values[:, known & ~content]
    return bool(ground.std(axis=1, dtype=float).mean() < _MOST_SHADING * field.sigma)


def places_of_content(field: Field, layout: Layout, image: Any, mask: Any) -> NDArray:
    """The middles of the cells that hold content, from the strongest to the faintest, thinned."""
    ndim = len(layout.grid)
    scores, places = [np.empty(0)], [np.empty((0, ndim), int)]
    for window in _windows_to_search(layout.grid):
        if (pixels := layout.tiles(image, mask, [window], strict=False)) is None:
            continue
        peaks = _significance(field, field.repair(pixels).measured())[0]
        for axis, side in enumerate(peaks.shape):
            peaks = np.maximum.reduceat(peaks, np.arange(0, side, _CELL[ndim]), axis)
        cells = np.argwhere(peaks > _SIGNIFICANT + 1)
        scores.append(peaks[tuple(cells.T)])
        places.append(cells * _CELL[ndim] + _CELL[ndim] // 2 + [part.start for part in window])
    ranked = np.concatenate(places)[np.argsort(-np.concatenate(scores), kind="stable")]
    return ranked[:: math.ceil(len(ranked) / _MOST_PLACES) or 1]


def _windows_to_search(grid: tuple[int, ...]) -> list[tuple[slice, ...]]:
    side = _WINDOW[len(grid)]
    if math.prod(grid) > 1.5 * _MOST_SEARCHED:
        return spread_windows(grid, [side] * len(grid), _MOST_SEARCHED)
    edges = [np.linspace(0, n, math.ceil(n / side) + 1).astype(int).tolist() for n in grid]
    lines = [itertools.starmap(slice, itertools.pairwise(each)) for each in edges]
    return list(itertools.product(*lines))


def _significance(field: Field, pixels: Pixels) -> NDArray:
    """The size of the local contrast in the most telling channel, in standard deviations."""
    values = pixels.values if pixels.valid is None else filled(pixels.values.copy(), pixels.valid)
    ndim = values.ndim - 2
    spread: Any = _BOXES[ndim][0] ** (-ndim / 2)  # Of the noise's mean over the small box.
    if field.spectrum is not None:
        shape = (len(values), 1, *[round(10_000 ** (1 / ndim))] * ndim)
        drawn = Field(1.0, spectrum=field.spectrum).draw(np.zeros(shape))
        spread = float(ndimage.uniform_filter(drawn, (1, 1, *[_BOXES[ndim][0]] * ndim)).std())
    if (variance := field.relative_variance(values)) is not None:
        spread = spread * np.sqrt(variance)
    contrast = _local_contrast((values - values.flat[0]) / field.sigma, spread) / spread
    contrast = np.abs(field.as_if_gaussian(contrast, _BOXES[ndim][0] ** ndim))
    # Mirroring at an edge counts the noise there twice.
    for axis in range(2, values.ndim):
        np.moveaxis(contrast, axis, 0)[[0, -1]] *= 0.75
    scores = contrast.max(axis=0)
    if len(values) > 1:  # The largest of several is higher by chance.
        scores -= 0.5 * math.log(len(values))
    return scores if pixels.valid is None else scores * pixels.valid.all(axis=0)


def _local_contrast(values: NDArray, spread: NDArray | float) -> NDArray:
    ndim = values.ndim - 2
    small, large = ((1, 1, *[side] * ndim) for side in _BOXES[ndim])
    local = ndimage.uniform_filter(values, small)
    # A bright star must not lift the ground round it, so peaks are first cut down.
    ground = np.minimum(local, ndimage.grey_opening(local, large) + _PEAK * spread)
    return local - ndimage.uniform_filter(ground, large)
