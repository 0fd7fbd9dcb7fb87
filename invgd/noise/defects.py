"""Data that are not light: hot and dead pixels, cosmic rays, and areas that were left blank.

Optics spread a star or a bead over its neighbours, and a defect stands alone. The rules read only
a few pixels round each one, so a tile finds what the whole image would.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import spikes
from invgd.sampling.layout import Pixels

#: How far from a pixel the rules look.
REACH = 8

_HEIGHT, _SLACK = 6.0, 1.5  # In standard deviations of the noise.
# With no PSF to go by, a point as narrow as a Gaussian of half a pixel still counts as light.
_SHARPEST_STAR = 6.5
_DEAD_RUN = 9
_MOST_ZEROS_NEARBY = 0.15  # Beside a blank area; darkness and clipping fray into many more.


@dataclass(frozen=True)
class DefectRule:
    """What counts as a defect.

    Attributes:
        alone: How much steeper than its surroundings a single pixel must be.
        in_line: The same for a thin track, which can be told from a filament only by the PSF.
        across: The same for a pixel beside its two neighbours along `way`, in which a blur runs.
        least: The least height of a spike, in the image's units, besides that of the noise.
        real: The range, without its ends, of values that are never taken for a spike.
        fills_lines: Whether a dead row or column is filled in, rather than left blank.
        blank: The value of areas that hold no measurement, if the image may have such.
    """

    alone: float = _SHARPEST_STAR
    in_line: float = math.inf
    across: float = math.inf
    way: tuple[int, int] = (0, 1)
    least: float = 0.0
    real: tuple[float, float] = (0.0, 0.0)
    fills_lines: bool = False
    blank: float | None = None

    def for_blur(self, psf: NDArray) -> "DefectRule":
        """The rule for an image in which nothing real is sharper than `psf`."""
        peak = np.unravel_index(psf.argmax(), psf.shape)
        plane = np.atleast_2d(psf[peak[:-2]])
        if psf.ndim == 1 or psf.min() < -0.05 * psf.max():
            return replace(self, alone=math.inf)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(plane, 2), (5, 5))
        windows = windows[plane >= 0.1 * plane.max()]
        around = np.sort(np.delete(windows.reshape(-1, 25), 12, axis=1))
        near = np.sort(np.delete(windows[:, 1:4, 1:4].reshape(-1, 9), 4, axis=1))

        def limit(neighbour: NDArray) -> float:
            rise = neighbour - around[:, spikes.GROUND_RANK]
            steepest = np.max((windows[:, 2, 2] - neighbour) / rise.clip(1e-6 * plane.max()))
            return 2 * float(steepest) + 2 if steepest < 10 else math.inf

        along = {
            (down, right): limit(
                windows[:, [2 - down, 2 + down], [2 - right, 2 + right]].max(axis=1)
            )
            for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))
        }
        way, in_line = min(along, key=along.__getitem__), limit(near[:, -4])
        return DefectRule(
            alone=limit(near[:, -1]),
            in_line=in_line,
            across=along[way] if along[way] < in_line / 2 else math.inf,
            way=way,
            least=self.least / 8,
            fills_lines=True,
            blank=self.blank,
        )

    def spikes(self, pixels: Pixels, deviation: Callable[[int, NDArray], NDArray]) -> NDArray:
        """The flat indices of spikes, given the noise's standard deviation by channel and level."""
        values, factors = pixels.values, (self.alone, self.in_line, self.across)
        if values.ndim < 4 or min(values.shape[-2:]) < 5 or min(factors) == math.inf:
            return np.empty(0, np.int64)
        found = []
        for channel, each in enumerate(values):
            planes = np.ascontiguousarray(each).reshape(-1, *each.shape[-2:])
            # The quick search needs one threshold, so it takes the lowest and is narrowed after.
            sparse = planes[:, ::5, ::5]
            lowest = float(deviation(channel, np.linspace(sparse.min(), sparse.max(), 16)).min())
            least = max(_HEIGHT * lowest, self.least)
            at = spikes.find(planes, least, _SLACK * lowest, factors, self.way)
            value, ground = planes.ravel()[at], np.median(neighbours(planes, at), axis=1)
            is_high = np.abs(value - ground) > _HEIGHT * deviation(channel, (value + ground) / 2)
            at = at[is_high & ((value <= self.real[0]) | (value >= self.real[1]))]
            if pixels.valid is not None:
                known = pixels.valid[channel].reshape(planes.shape)
                at = at[known.flat[at] & neighbours(known, at).all(axis=1)]
            found.append(at + channel * planes.size)
        return np.concatenate(found)

    def blanks(self, pixels: Pixels) -> tuple[NDArray, NDArray] | None:
        """Where blank areas are, and where dead rows and columns; `None` if there are neither."""
        if self.blank is None:
            return None
        is_blank = (pixels.values == self.blank).all(axis=0)
        if pixels.valid is not None:
            is_blank &= pixels.valid.all(axis=0)
        if np.count_nonzero(is_blank) < _DEAD_RUN:
            return None
        axes = range(1, is_blank.ndim)[-2:]
        runs = np.logical_or.reduce([_opened(is_blank, {axis: _DEAD_RUN}) for axis in axes])
        areas = runs if len(axes) == 1 else _opened(is_blank, dict.fromkeys(axes, 3))
        areas = is_blank & _grown(areas, 1)  # With the steps of a slanting edge.
        if not self.fills_lines:
            areas |= runs
        return (areas, runs & ~areas) if runs.any() or areas.any() else None


def blank_value(sample: Pixels, sigma: float) -> float | None:
    """Zero, or the lowest value, unless the sample reaches that value by being dark."""
    values = sample.known()
    low, high = float(values.min()), float(values.max())
    if sigma <= 1e-4 * (high - low):
        return None
    for value in dict.fromkeys((0.0, low)):
        found = DefectRule(blank=value).blanks(sample)
        if found is not None:
            blank = found[0] | found[1]
            rim = sample.values[:, _grown(blank, 2) & ~blank]
            frays = rim.size == 0 or np.mean(rim == value) > _MOST_ZEROS_NEARBY
            return None if frays or np.median(np.abs(rim - value)) < 1.5 * sigma else value
    return None if np.count_nonzero(values == 0) > 0.002 * values.size else 0.0


def neighbours(planes: NDArray, at: NDArray, reach: int = 1) -> NDArray:
    """For each flat index, the pixels round it in its plane, mirrored at the edges."""
    plane, *place = np.unravel_index(at[:, None], planes.shape)
    offsets = np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach
    offsets = offsets[:, offsets.any(axis=0)]
    rows, columns = (
        side - 1 - np.abs(side - 1 - np.abs(centre + offset))
        for centre, offset, side in zip(place, offsets, planes.shape[1:], strict=True)
    )
    return planes[plane, rows, columns]


def _shifted(mask: NDArray, axis: int, by: int) -> NDArray:
    moved = np.roll(mask, by, axis)
    np.moveaxis(moved, axis, 0)[slice(by) if by >= 0 else slice(by, None)] = False
    return moved


def _opened(mask: NDArray, box: dict[int, int]) -> NDArray:
    """The parts of `mask` in which a box with these sides fits."""
    for combine in (np.logical_and, np.logical_or):
        for axis, side in box.items():
            shifts = range(-(side // 2), side // 2 + 1)
            mask = combine.reduce([_shifted(mask, axis, by) for by in shifts])
    return mask


def _grown(mask: NDArray, reach: int) -> NDArray:
    for axis in range(1, mask.ndim)[-2:]:
        mask = np.logical_or.reduce([_shifted(mask, axis, by) for by in range(-reach, reach + 1)])
    return mask
