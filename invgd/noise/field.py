"""The noise over a working array (channel, tile, *grid): its variance, a draw, its defects."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd import _checks as check
from invgd._kernels import levels
from invgd._kernels.threads import run
from invgd.noise.curve import Curve
from invgd.noise.defects import DefectRule, neighbours
from invgd.noise.spectrum import Spectrum
from invgd.sampling.layout import Pixels

#: The side of the box whose mean stands for a pixel's noise-free level.
LEVEL_BOX = {1: 15, 2: 5, 3: 3}
_FURTHEST = 5  # In standard deviations. Beyond that a pixel is more likely detail than noise.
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
        is_doubtful: Whether correlated power was kept as texture that may well be noise.
        has_stars: Whether spikes are kept as light that may well be defects.
        tails: b and c in Stein's kernel 1 + bz + c(z² − 1). Both are zero for Gaussian noise.
    """

    sigma: float
    curves: tuple[Curve, ...] = ()
    spectrum: Spectrum | None = None
    rule: DefectRule | None = None
    is_rough: bool = False
    is_doubtful: bool = False
    has_stars: bool = field(default=False, repr=False)
    tails: tuple[float, float] = field(default=(0.0, 0.0), repr=False)

    def warn_of_doubts(self) -> None:
        if self.is_doubtful:
            check.warn(
                "fine texture and correlated noise cannot be told apart here, so some noise may be "
                "left: give noise=Noise.measure(a flat frame or a calm crop)"
            )
        if self.has_stars:
            check.warn(
                "the image holds lights as narrow as a pixel, such as stars, which cannot be told "
                "from hot pixels, so all are kept: mask any defects"
            )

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
        """Seeded noise of this kind for these values, in units of `sigma`.

        Under heavy tails a value counts with Stein's kernel of its own deviation in place of the
        variance, which keeps Stein's estimate unbiased (Stein, 1986).
        """
        signs = np.random.default_rng(0).integers(0, 2, values.shape, np.int8)
        noise = (2 * signs - 1).astype(np.float32)
        if self.spectrum is not None:
            noise = self.spectrum.shaped(noise).astype(np.float32)
        variance: Any = self.relative_variance(values) if self.curves else 1
        if self.curves and all(curve.is_line for curve in self.curves):
            # For photons that kernel is the count itself (Hudson, 1978).
            variance = np.array([self._curve(k)(each) for k, each in enumerate(values)])
        elif any(self.tails) and self.sigma:
            box = (1, 1, *[LEVEL_BOX[values.ndim - 2]] * (values.ndim - 2))
            z = (values - ndimage.median_filter(values, box)) / (self.sigma * np.sqrt(variance))
            z = z.clip(-_FURTHEST, _FURTHEST)
            kernel = self._kernel(z - z.mean()).clip(0)
            variance = variance * kernel / kernel.mean()
        noise *= np.sqrt(variance)
        return noise

    def as_if_gaussian(self, z: NDArray, count: int = 1) -> NDArray:
        """The Gaussian score that is as rare as z, for a standardised mean of `count` values."""
        if not any(self.tails):
            return z
        return z / np.sqrt(self._kernel(z * (2 / 3 / count**0.5)).clip(1))

    def _kernel(self, z: NDArray) -> NDArray:
        return 1 + self.tails[0] * z + self.tails[1] * (z * z - 1)

    def repair(self, pixels: Pixels) -> Repair:
        if self.rule is None or self.sigma == 0:
            return Repair(pixels)
        blank, dead = self.rule.blanks(pixels) or (None, None)
        at = self.rule.spikes(pixels, self.deviation)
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
            if not passes_left or not len(at := self.rule.spikes(mended, self.deviation)):
                break
        return Repair(mended, filled, blank)

    def _curve(self, channel: int) -> Curve:
        return self.curves[channel % len(self.curves)]  # A grey image's serves every channel.

    def deviation(self, channel: int, level: NDArray) -> NDArray:
        relative = self._curve(channel)(level) if self.curves else np.ones(np.shape(level))
        return self.sigma * np.sqrt(relative)


def _fill_around(curve: Curve, tiles: NDArray, out: NDArray) -> NDArray:
    """The curve at the mean of a pixel's neighbours: its own noise would bias its weight."""
    ndim = tiles.ndim - 1
    shape = (len(tiles), *[1] * (3 - ndim), *tiles.shape[1:])
    reach = (*[0] * (3 - ndim), *[LEVEL_BOX[ndim] // 2] * ndim)
    slopes = [0, *(np.diff(curve.variances) / np.diff(curve.levels)), curve.slope]
    tables = np.array(curve.levels, float), np.diff(slopes), float(curve.variances[0])
    values = np.ascontiguousarray(tiles, check.working_dtype(tiles.dtype)).reshape(shape)
    values.flags.writeable = False  # One type for the compiler, whatever the caller's array is.
    rows = values.size // shape[-1]
    run(levels.curve_around, rows, 4 * values.size, values, reach, *tables, out.reshape(shape))
    return out
