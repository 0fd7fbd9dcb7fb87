"""The noise over a working array (channel, tile, *grid): its variance, a draw, its defects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._checks import working_dtype
from invgd._kernels import levels
from invgd._kernels.threads import run
from invgd.noise.curve import Curve
from invgd.noise.defects import DefectRule, neighbours
from invgd.noise.spectrum import Spectrum
from invgd.sampling.layout import Pixels

#: The side of the box whose mean stands for a pixel's noise-free level.
LEVEL_BOX = {1: 15, 2: 5, 3: 3}
_PASSES = 3  # The bright part of a cosmic ray hides the rest of it.


class Repair(NamedTuple):
    """An image with its defects filled in. The masks are `None` where they would be all false."""

    pixels: Pixels
    filled: NDArray | None = None
    blank: NDArray | None = None  # Left as it is, in all channels.

    @property
    def defect_count(self) -> int:
        masks = [mask for mask in (self.filled, self.blank) if mask is not None]
        return int(np.count_nonzero(np.logical_or.reduce([m.any(axis=0) for m in masks])))

    def measured(self) -> Pixels:
        """The pixels that hold a measurement."""
        pixels = self.pixels
        if self.filled is not None:
            pixels = pixels.without(np.logical_or.reduce(self.filled))
        return pixels if self.blank is None else pixels.without(self.blank)


@dataclass(frozen=True, eq=False)
class Field:
    """Noise of overall level `sigma`. Its parts are relative to that, and all may be left out.

    Attributes:
        curves: Each channel's variance, over sigma², at each level of the signal.
        spectrum: Its correlation.
        rule: What counts as a defect.
        is_rough: Whether `sigma` is only an upper estimate, for lack of whole patches.
        is_doubtful: Whether the calm patches were not white, so that texture and correlated noise
            had to be told apart.
    """

    sigma: float
    curves: tuple[Curve, ...] = ()
    spectrum: Spectrum | None = None
    rule: DefectRule | None = None
    is_rough: bool = False
    is_doubtful: bool = False

    @property
    def plateau(self) -> float:
        """The level of white noise that is as strong at low frequencies, over `sigma`."""
        return 1.0 if self.spectrum is None else self.spectrum.plateau

    def relative_variance(self, values: NDArray) -> NDArray | None:
        """Each value's variance over sigma²; `None` if that is one everywhere."""
        if not self.curves:
            return None
        out = np.empty(values.shape, np.float32)
        for channel, each in enumerate(values):
            curve = self._curve(channel)
            if not curve.varies:
                out[channel] = curve.variances[0]
                continue
            _fill_around(curve, each, out[channel])
        return out

    def draw(self, values: NDArray) -> NDArray:
        """Seeded noise of this kind for these values, in units of `sigma`."""
        signs = np.random.default_rng(0).integers(0, 2, values.shape, np.int8)
        noise = (2 * signs - 1).astype(np.float32)
        if self.spectrum is not None:
            noise = self.spectrum.shaped(noise).astype(np.float32)
        for channel, each in enumerate(values if self.curves else ()):
            # Stein's formula holds for photons if each count stands for its own variance.
            curve = self._curve(channel)
            spare = np.empty(each.shape, np.float32)
            noise[channel] *= np.sqrt(
                curve(each) if curve.is_line else _fill_around(curve, each, spare)
            )
        return noise

    def repair(self, pixels: Pixels) -> Repair:
        if self.rule is None or self.sigma == 0:
            return Repair(pixels)
        blank, dead = self.rule.blanks(pixels) or (None, None)
        at = self.rule.spikes(pixels, self._deviation)
        shape = pixels.values.shape
        if dead is not None:
            at = np.union1d(at, np.flatnonzero(np.broadcast_to(dead, shape)))
        blank = blank[None] if blank is not None and blank.any() else None
        if not len(at):
            return Repair(pixels, None, blank)
        mended, filled = Pixels(pixels.values.copy(), pixels.valid), np.zeros(shape, bool)
        planes = (-1, *shape[-2:])
        for passes_left in reversed(range(_PASSES)):
            filled.flat[at] = True
            around = neighbours(mended.values.reshape(planes), at).astype(float)
            is_bad = neighbours(filled.reshape(planes), at)
            around[is_bad & ~is_bad.all(axis=1, keepdims=True)] = np.nan
            mended.values.flat[at] = np.nanmedian(around, axis=1)
            if not passes_left or not len(at := self.rule.spikes(mended, self._deviation)):
                break
        return Repair(mended, filled, blank)

    def _curve(self, channel: int) -> Curve:
        return self.curves[channel % len(self.curves)]  # A grey image's serves every channel.

    def _deviation(self, channel: int, level: NDArray) -> NDArray:
        relative = self._curve(channel)(level) if self.curves else np.ones(np.shape(level))
        return self.sigma * np.sqrt(relative)


def _fill_around(curve: Curve, tiles: NDArray, out: NDArray) -> NDArray:
    """The curve at the mean of a pixel's neighbours: its own noise would bias its weight."""
    ndim = tiles.ndim - 1
    shape = (len(tiles), *[1] * (3 - ndim), *tiles.shape[1:])
    reach = (*[0] * (3 - ndim), *[LEVEL_BOX[ndim] // 2] * ndim)
    slopes = [0, *(np.diff(curve.variances) / np.diff(curve.levels)), curve.slope]
    tables = np.array(curve.levels, float), np.diff(slopes), float(curve.variances[0])
    values = np.ascontiguousarray(tiles, working_dtype(tiles.dtype)).reshape(shape)
    values.flags.writeable = False  # One type for the compiler, whatever the caller's array is.
    rows = values.size // shape[-1]
    run(levels.curve_around, rows, 4 * values.size, values, reach, *tables, out.reshape(shape))
    return out
