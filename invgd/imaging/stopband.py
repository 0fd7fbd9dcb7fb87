"""What the data hold at the frequencies that the blur does not pass.

No scene can put much there, so it is noise, or an error in the PSF. Deblurring would amplify it
most, and it can be measured even where the image is texture all over.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from invgd._kernels import fft
from invgd.operators.blur import transfer_function
from invgd.solvers.beta.sample import TILE_SIDE

SAMPLE_SIZE = 50_000
_RINGS = 14
_FEWEST_IN_RING = 12
_MOST_PASSED = 0.05  # The blur's power at a frequency that counts as stopped.
_LOWEST = 0.06  # Below this frequency a sample is too small, and a scene too directed, to tell.
_DOMINANT = 2.5  # How far the power there must exceed what the scene could have left.
# If the deepest zeros hold less than this share of the noise's level besides, the excess is at most
# so many times that.
_LITTLE_STOPPED, _MOST_OVER_STOPPED = 0.5, 6.0
_MEDIAN_OF_SQUARE = 0.455  # Of a normal variable.
_EVEN = 0.6
NOT_DEFECTS = 0.99  # The share of the pixels that no stray defect can sway.
_SURPLUS = 1.4  # The factor on the measured noise beyond which there is more than chance.
_STILL_PASSED = 0.15  # A scene is smooth if it sinks into the noise while the blur passes this.


@dataclass(frozen=True, eq=False)
class StopBand:
    """A sample, a draw of its measured noise and its blur, ring by ring.

    Attributes:
        edges: The frequencies that part the rings, in cycles per pixel.
        excess: In each ring, the power that neither the scene nor the measured noise explains.
        is_smooth: Whether the scene is smoother than the blur.
    """

    data: NDArray
    noise: NDArray
    psf: NDArray
    edges: NDArray
    excess: NDArray
    is_smooth: bool

    @classmethod
    def of(cls, data: NDArray, noise: NDArray, psf: NDArray) -> "StopBand":
        """`data` and `noise`, a draw of what was measured, are (channel, tile, *grid)."""
        grid = data.shape[2:]
        taper: Any = math.prod(
            np.ix_(*(np.hanning(n + 2)[1:-1] if n >= 8 else np.ones(n) for n in grid))
        )
        held, expected = _power(data, taper), _power(noise, taper)
        passed = _blur_power(psf, taper)
        frequency = _frequencies(grid).ravel()
        edges = np.geomspace(min(3 / max(grid), 0.1), 0.55, _RINGS)
        ring = np.searchsorted(edges, frequency)
        excess, scene, here, is_smooth = np.zeros(_RINGS + 1), math.inf, math.inf, False
        for number in range(1, _RINGS + 1):
            members = np.flatnonzero(ring == number)
            if len(members) < _FEWEST_IN_RING:
                continue
            members = members[np.argsort(passed[members], kind="stable")]
            count = max(len(members) // 5, _FEWEST_IN_RING)
            weak, strong = members[:count], members[-len(members) // 2 :]
            # A scene's power does not rise with frequency, but for a dip of one ring.
            last, here = here, held[strong].mean() / max(passed[strong].mean(), 1e-12)
            scene = min(scene, max(last, here))
            # Medians, since straight edges put their power on a few lines.
            found, usual = np.median(held[weak]), np.median(expected[weak])
            left = scene * passed[weak].mean()
            chance = 1 + 4 / math.sqrt(count)
            is_stopped = passed[weak].mean() < _MOST_PASSED and edges[number - 1] > _LOWEST
            if is_stopped and found > _DOMINANT * left:
                excess[number] = (found - left - usual) * (found - left > _SURPLUS * chance * usual)
            is_faint = held[members].mean() < 2 * expected[members].mean()
            is_smooth |= is_faint and passed[members].mean() > _STILL_PASSED
        # `excess` is finished in place, so that the band keeps what it has filtered.
        band = cls(data, noise, psf, edges, excess, bool(is_smooth))
        # Straight edges can crowd round a motion's zeros, but put nothing into them.
        if excess.any() and band.stopped < _LITTLE_STOPPED * noise.std():
            excess[:] = np.minimum(excess, (_MOST_OVER_STOPPED * band.stopped) ** 2)
        # At lower frequencies the scene hides it, but it is no weaker there.
        excess[:] = np.maximum.accumulate(excess[::-1])[::-1]
        return band

    def _squares(self, values: NDArray, gain: Callable[[NDArray], NDArray]) -> NDArray:
        """Pixel by pixel, after a filter whose gain is a function of the blur's."""
        axes = tuple(range(2, values.ndim))
        sides = zip(values.shape[2:], self.psf.shape, strict=True)
        margins = [(k // 2, fft.fast_size(n + k) - n - k // 2) for n, k in sides]
        padded = np.pad(values, [(0, 0), (0, 0), *margins], "symmetric")
        passed = np.abs(transfer_function(self.psf[None, None], padded.shape, axes, values.dtype))
        inside = (slice(low, -high) for low, high in margins)
        return np.square(fft.filtered(padded, gain(passed), axes)[:, :, *inside])

    @functools.cached_property
    def _stopped(self) -> list[NDArray]:
        """What the data and the noise hold in the stop band."""

        def stop(passed: NDArray) -> NDArray:
            return 1 / (1 + (passed**2 / (0.05 * _MOST_PASSED)) ** 2)

        return [self._squares(each, stop) for each in (self.data, self.noise)]

    def detail(self, region: NDArray, share: float = 1.0) -> float:
        """The root mean square, in a region, of the detail that blurring again would remove.

        An error in the PSF leaves an error of that kind. Only the calmest `share` counts in full.
        """
        squares = self._squares(self.data, lambda passed: (1 - passed).clip(0))[region]
        if share < 1:
            squares = np.minimum(squares, np.quantile(squares, share))
        return math.sqrt(squares.mean(dtype=float))

    @property
    def stopped(self) -> float:
        """The root mean square of what the data hold in the stop band, beyond the noise."""
        data, noise = self._stopped
        data = np.minimum(data, np.quantile(data, NOT_DEFECTS))
        return math.sqrt(max(data.mean(dtype=float) - noise.mean(dtype=float), 0))

    def is_even(self, region: NDArray | None = None) -> bool:
        """Whether the stopped power is spread over a region, as noise is, or gathers at edges."""
        squares = self._stopped[0] if region is None else self._stopped[0][region]
        typical = np.minimum(squares, np.quantile(squares, NOT_DEFECTS)).mean()
        return bool(np.median(squares) > _EVEN * _MEDIAN_OF_SQUARE * typical)

    def draw(self, power: NDArray) -> NDArray:
        """Seeded noise in the data's shape, with this power in each ring."""
        shape, axes = self.data.shape, range(2, self.data.ndim)
        white = np.random.default_rng(1).standard_normal(shape, np.float32)
        gain = np.sqrt(power)[np.searchsorted(self.edges, _frequencies(shape[2:]))]
        return scipy.fft.irfftn(scipy.fft.rfftn(white, axes=axes) * gain, shape[2:], axes=axes)


def extent_of(psf: NDArray) -> tuple[int, ...]:
    """The sides of the smallest centred box that holds all a kernel's light."""
    reaches = np.abs(np.argwhere(psf) - np.array(psf.shape) // 2).max(axis=0)
    return tuple(np.minimum(2 * reaches + 1, psf.shape).tolist())


def tile_sides(psf: NDArray) -> list[int]:
    """For a sample: several kernel widths, and with the margin a fast FFT size with no waste."""
    least = TILE_SIDE[psf.ndim]
    return [fft.fast_size(max(least, 3 * size) + size - 1) - size + 1 for size in extent_of(psf)]


def _frequencies(grid: tuple[int, ...]) -> NDArray:
    lines = [*map(scipy.fft.fftfreq, grid[:-1]), scipy.fft.rfftfreq(grid[-1])]
    return np.sqrt(sum(np.square(line) for line in np.ix_(*lines)))


def _power(tiles: NDArray, taper: NDArray) -> NDArray:
    """The flat mean periodogram, scaled to the variance of white noise."""
    axes = tuple(range(2, tiles.ndim))
    tapered = (tiles - tiles.mean(axis=axes, keepdims=True)) * taper
    power = np.square(np.abs(scipy.fft.rfftn(tapered, axes=axes))).mean(axis=(0, 1))
    return power.ravel() / np.square(taper).sum()


def _blur_power(psf: NDArray, taper: NDArray) -> NDArray:
    """The blur's power as such a periodogram shows it, with its zeros filled in a little."""
    grid = taper.shape
    kernel = transfer_function(psf, grid, tuple(range(len(grid))), float)
    lags, overlap = (
        scipy.fft.irfftn(np.square(np.abs(spectrum)), grid)
        for spectrum in (kernel, scipy.fft.rfftn(taper))
    )
    return scipy.fft.rfftn(lags * overlap / overlap.flat[0]).real.clip(0).ravel()
