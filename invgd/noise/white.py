"""The level of white noise in data on a grid.

In the cosine transform of a patch, white noise gives independent coefficients. So the calmest
patches can be picked by their low frequencies and measured by their high ones: texture stays out,
and the picking does not bias the measure.
"""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_PATCH_SIDE = {1: 32, 2: 8, 3: 4}
_PATCHES = 4000
_FEWEST_PATCHES = 8
_CALMEST_SHARE = 0.02  # Used even if none of them is as calm as pure noise.
_MEDIAN_OF_NORMAL = 0.6745


def noise_level(grids: NDArray, valid: NDArray | None) -> float | None:
    """The standard deviation, from a stack of grids; `None` if they hold too few whole patches."""
    grids = grids.reshape(-1, *grids.shape[1:][-3:])
    sides = _patch_sides(grids.shape[1:])
    if math.prod(sides) < 16:
        return None
    stride = max(1, round((grids.size / _PATCHES) ** (1 / sum(side > 1 for side in sides))))

    def patches(array: NDArray) -> NDArray:
        windows = sliding_window_view(
            array.reshape(grids.shape), sides, tuple(range(1, grids.ndim))
        )
        return windows[:, *[slice(None, None, stride)] * len(sides)].reshape(-1, math.prod(sides))

    values = patches(grids)
    whole = np.ones(len(values), bool) if valid is None else patches(valid).all(axis=1)
    if np.count_nonzero(whole) < _FEWEST_PATCHES:
        return None
    usable = whole & ~patches(_constant_areas(grids)).any(axis=1)
    if np.count_nonzero(usable) < _FEWEST_PATCHES:
        return 0.0
    clipped = patches(_clipped(grids)).sum(axis=1)
    low, high = _band_powers(values[usable & (clipped <= np.quantile(clipped[usable], 0.2))], sides)
    variance = _variance_of_calmest(low, high)
    # What is left between large constant areas is noise only if some of it is white.
    is_drawing = usable.sum() < whole.sum() / 2 and np.quantile(low, 0.1) > 3 * variance
    return 0.0 if is_drawing else math.sqrt(variance)


def rough_noise_level(data: NDArray, valid: NDArray | None) -> float:
    """An upper estimate for any data, from the jumps between successive values."""
    jumps = np.abs(np.diff(data.ravel() if valid is None else data[valid]))
    return float(np.median(jumps)) / _MEDIAN_OF_NORMAL / math.sqrt(2) if jumps.size else 0.0


def _patch_sides(grid: tuple[int, ...]) -> tuple[int, ...]:
    """Patches span the axes that are long enough, so a thin stack counts as separate planes."""
    long = [side >= 8 for side in grid] if max(grid) >= 8 else [True] * len(grid)
    side = _PATCH_SIDE[sum(long)]
    return tuple(min(side, n) if spanned else 1 for n, spanned in zip(grid, long, strict=True))


def _constant_areas(grids: NDArray) -> NDArray:
    """Pixels in a block of about nine equal values: padding, saturation or drawing, not noise."""
    axes = [axis for axis in range(1, grids.ndim) if grids.shape[axis] >= 3][-2:]
    reach = 1 if len(axes) > 1 else 4
    same = np.ones(grids.shape, bool)
    for axis in axes:
        centre = same.copy()
        for shift in (*range(-reach, 0), *range(1, reach + 1)):
            same &= np.roll(centre, shift, axis) & (np.roll(grids, shift, axis) == grids)
    for axis in axes if same.any() else ():
        same = same | np.roll(same, reach, axis) | np.roll(same, -reach, axis)
    return same


def _clipped(grids: NDArray) -> NDArray:
    return (grids == grids.min()) | (grids == grids.max())


def _band_powers(patches: NDArray, sides: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Each patch's mean square in the lower and in the upper band of frequencies."""
    centred = (patches - patches[:, :1]).reshape(-1, *sides)
    unit = float(np.abs(centred).max()) or 1.0
    cosines = scipy.fft.dctn(
        (centred / unit).astype(np.float32), axes=range(1, centred.ndim), norm="ortho"
    )
    power = cosines.reshape(len(patches), -1) ** 2
    frequency = np.ravel(sum(np.ix_(*(np.arange(side) / side for side in sides))))
    order = np.argsort(frequency, kind="stable")
    split = len(order) * 2 // 3
    bands = order[1:split], order[split:]
    low, high = (power[:, band].mean(axis=1, dtype=np.float64) * unit**2 for band in bands)
    return low, high


def _variance_of_calmest(low: NDArray, high: NDArray) -> float:
    order = np.argsort(low)
    low, mean_so_far = low[order], np.cumsum(high[order]) / np.arange(1, len(low) + 1)
    fewest = min(len(low), max(int(_CALMEST_SHARE * len(low)), 30))
    # Take patches for as long as their low band could be that noise alone.
    calm = np.flatnonzero(low <= 1.1 * mean_so_far)
    return float(mean_so_far[max(calm[-1] if calm.size else 0, fewest - 1)])
