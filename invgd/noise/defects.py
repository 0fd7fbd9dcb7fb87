"""Data that are not light: hot and dead pixels, cosmic rays, and areas that were left blank.

Optics spread a star or a bead over its neighbours, and a defect stands alone. The rules read only
a few pixels round each one, so a tile finds what the whole image would.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd._kernels import spikes
from invgd.sampling.layout import Pixels

#: How far from a pixel the rules look.
REACH = 8

_HEIGHT, _SLACK = 6.0, 1.5  # In standard deviations of the noise.
# With no PSF to go by, a point as narrow as a Gaussian of half a pixel still counts as light.
_SHARPEST_STAR = 6.5
_FAINT, _CORES = 0.03, (0.6, 0.3)  # Shares of a PSF's peak.
_INNER, _FOOTPRINT_POINTS = 0.7, 12
_FAINTER = 8  # Under a known blur, spikes this many times lower count too.
_DEAD_RUN = 9
_MOST_ZEROS_NEARBY = 0.3  # A straight edge gives 1/6; darkness and clipping fray into more.
_HALO = 0.015  # The share of a spike's height in each adjacent pixel from which it may be light.


class Steepness(NamedTuple):
    """How much steeper than its surroundings a defect must be; infinite for a kind left alone."""

    alone: float  # A single pixel.
    in_line: float = math.inf  # A thin track, which only a PSF can tell from a filament.
    misshapen: float = math.inf  # Anything that cannot hold the PSF's core.


@dataclass(frozen=True)
class DefectRule:
    """What counts as a defect.

    Attributes:
        steepness: The limits for an image that may be sharp.
        least: The least height of a spike, in the image's units, besides that of the noise.
        real: The range, without its ends, of values that are never taken for a spike.
        blank: The value of areas that hold no measurement, if the image may have such.
        blurred: The limits for an image with a known blur. With them `real` is ignored, fainter
            spikes count, and dead rows and columns are filled in rather than left blank.
        footprint: Points (down, right) of that blur's core, which any real light would cover.
    """

    steepness: Steepness = Steepness(_SHARPEST_STAR)  # noqa: RUF009
    least: float = 0.0
    real: tuple[float, float] = (0.0, 0.0)
    blank: float | None = None
    blurred: Steepness | None = None
    footprint: tuple[tuple[int, int], ...] = ()

    def for_blur(self, psf: NDArray) -> "DefectRule":
        """The rule for an image in which nothing real is sharper than `psf`."""
        if psf.ndim == 1 or psf.min() < -0.05 * psf.max():
            return replace(self, blurred=Steepness(math.inf))
        plane = psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]]
        footprint = _footprint(plane, _CORES[0])
        if len(footprint) < 3:
            footprint = _footprint(plane, _CORES[1])
        point = np.pad(plane / plane.max(), 4).astype(np.float32)[None]

        def limit(test: int) -> float:
            """Twice what a point of light needs to pass the test, and a little more."""
            for factor in (1, 2, 4, 8):
                factors = tuple(factor if each == test else math.inf for each in range(3))
                found = spikes.find(point, _FAINT, 0, factors, footprint)
                if not np.any(point.flat[found] > np.median(neighbours(point, found), axis=1)):
                    return 2 * factor + 1
            return math.inf

        limits = Steepness(limit(0), limit(1), 2 * limit(2) if len(footprint) > 2 else math.inf)
        return replace(self, blurred=limits, footprint=tuple(map(tuple, footprint.tolist())))

    def above(self, height: float) -> "DefectRule":
        """The rule for a known blur, kept to spikes of at least this height."""
        return replace(self, least=max(self.least, _FAINTER * height))

    def spikes(self, pixels: Pixels, deviation: Callable[[int, NDArray], NDArray]) -> NDArray:
        """The flat indices of spikes, given the noise's standard deviation by channel and level."""
        values, factors = pixels.values, self.blurred or self.steepness
        if values.ndim < 4 or min(values.shape[-2:]) < 5 or min(factors) == math.inf:
            return np.empty(0, np.int64)
        found, footprint = [], np.array(self.footprint, np.int64).reshape(-1, 2)
        for channel, each in enumerate(values):
            planes = np.ascontiguousarray(each).reshape(-1, *each.shape[-2:])
            # The quick search needs one threshold, so it takes the lowest and is narrowed after.
            sparse = planes[:, ::5, ::5]
            lowest = float(deviation(channel, np.linspace(sparse.min(), sparse.max(), 16)).min())
            least = max(_HEIGHT * lowest, self.least / (_FAINTER if self.blurred else 1))
            at = spikes.find(planes, least, _SLACK * lowest, factors, footprint)
            value, ground = planes.ravel()[at], np.median(neighbours(planes, at), axis=1)
            is_high = np.abs(value - ground) > _HEIGHT * deviation(channel, (value + ground) / 2)
            is_real = (self.real[0] < value) & (value < self.real[1]) & (not self.blurred)
            at = at[is_high & ~is_real]
            if pixels.valid is not None:
                known = pixels.valid[channel].reshape(planes.shape)
                at = at[known.flat[at] & neighbours(known, at).all(axis=1)]
            found.append(at + channel * planes.size)
        return np.concatenate(found)

    def blanks(self, pixels: Pixels) -> tuple[NDArray, NDArray] | None:
        """Where blank areas are, and where dead rows and columns; `None` if there are neither."""
        if self.blank is None:
            return None
        is_blank = pixels.values[0] == self.blank
        if np.count_nonzero(is_blank) < _DEAD_RUN:
            return None
        for channel in pixels.values[1:]:
            is_blank &= channel == self.blank
        if pixels.valid is not None:
            is_blank &= pixels.valid.all(axis=0)
        axes = range(1, is_blank.ndim)[-2:]
        runs = np.logical_or.reduce([_opened(is_blank, {axis: _DEAD_RUN}) for axis in axes])
        areas = runs if len(axes) == 1 else _opened(is_blank, dict.fromkeys(axes, 3))
        areas = is_blank & _grown(areas, 1)  # With the steps of a slanting edge.
        if not self.blurred:
            areas |= runs
        return (areas, runs & ~areas) if runs.any() or areas.any() else None


def _footprint(psf: NDArray, share: float) -> NDArray:
    """A few points of a plane's bright part. They keep to its middle, in case it is too wide."""
    core = np.argwhere(psf >= share * psf.max())
    distances = np.linalg.norm(core - core.mean(axis=0), axis=1)
    inner = core[distances <= max(_INNER * distances.max(), distances.min())]
    picked = inner[np.linspace(0, len(inner) - 1, min(len(inner), _FOOTPRINT_POINTS)).astype(int)]
    return np.ascontiguousarray(picked - picked[0], np.int64)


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
            rim, box = _grown(blank, 2) & ~blank, (1, *[3] * (blank.ndim - 1))
            zeros = ndimage.uniform_filter(1.0 * (sample.values[0] == value), box)[rim]
            if not rim.any() or zeros.mean() > _MOST_ZEROS_NEARBY:
                return None
            return value if np.median(np.abs(sample.values[:, rim] - value)) > 1.5 * sigma else None
    return None if np.count_nonzero(values == 0) > 0.002 * values.size else 0.0


def are_stars(values: NDArray, at: NDArray) -> bool:
    """Whether the spikes at these flat indices spill light into the pixels beside them.

    One faint star cannot be told from a hot pixel, but a sign test over many can.
    """
    if not len(at):
        return False
    around = neighbours(values.reshape(-1, *values.shape[-2:]), at)
    beside, ground = (
        around[:, [1, 3, 4, 6]].mean(axis=1),
        np.median(around[:, [0, 2, 5, 7]], axis=1),
    )
    has_halo = beside - ground > _HALO * np.abs(values.flat[at] - ground)
    return bool(has_halo.mean() > 0.5 + 1 / math.sqrt(len(at)))


def neighbours(planes: NDArray, at: NDArray) -> NDArray:
    """For each flat index, the pixels round it in its plane, mirrored at the edges."""
    # Some releases of NumPy unravel a long column of indices wrongly.
    plane, *place = (each[:, None] for each in np.unravel_index(at, planes.shape))
    offsets = np.indices((3, 3)).reshape(2, -1) - 1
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
