"""Small patches of a sample, and their power in bands of the cosine transform."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from invgd.noise import screening
from invgd.sampling.layout import Pixels

# By the number of axes that a patch spans. A small sample gets sides of half this length.
_SIDE, _BANDS = {1: 64, 2: 16, 3: 8}, {1: 12, 2: 7, 3: 4}
_COUNT, _ENOUGH, _FEWEST = 600, 24, 8
_MOST_HOLES = 0.3
_LEAST_UNDRAWN = 0.2  # Of the patches that are not constant, in an image that has noise.


class Noiseless(Exception):
    """The sample is a drawing."""


@dataclass(frozen=True, eq=False)
class Patches:
    """Arrays shaped (channel, patch, ...).

    Attributes:
        levels: Each patch's mean, in the image's units.
        values: Its flat pixels less their best plane, in units of `unit`.
        weights: How far it counts, from 0 to 1.
        variance: Of all the pixels, summed over the channels, in units of `unit`.
        density: One for noise. It falls to zero where a few spikes, such as stars, hold the power.
        independent: How many would fit into the sample side by side.
        response: What filling holes has done to the power of white noise, in each band.
        psf: The blur that the scene is said to have.
    """

    sides: tuple[int, ...]
    levels: NDArray
    values: NDArray
    weights: NDArray
    unit: float
    variance: float
    density: float
    independent: float
    response: NDArray
    psf: NDArray | None

    @classmethod
    def of(cls, sample: Pixels, psf: NDArray | None) -> "Patches | None":
        """`None` if too few fit among the valid pixels. Raises `Noiseless` for a drawing."""
        values, valid = sample
        count, sides = sample.known().size / len(values), sides_for(values.shape[2:])
        if count < _ENOUGH * math.prod(sides):
            sides = sides_for(values.shape[2:], shrink=2)
        cut, response = _whole_patches(values, valid, sides)
        if cut.shape[1] < _FEWEST or math.prod(sides) < 16:
            return None
        axes = tuple(range(2, cut.ndim))
        weights, ranges = screening.undrawn(cut), np.ptp(cut, axes)
        if np.count_nonzero(weights) <= _LEAST_UNDRAWN * np.count_nonzero(ranges):
            raise Noiseless
        cut, weights, ranges = (each.compress(weights.any(0), 1) for each in (cut, weights, ranges))
        levels, unit = cut.mean(axes, float, keepdims=True), float(np.median(ranges.max(axis=0)))
        # Float32 must hold the fourth power of each value.
        cut = (
            ((cut - levels.astype(cut.dtype)) / unit).clip(-1e6, 1e6).astype(np.float32, copy=False)
        )
        levels = levels.reshape(weights.shape)
        variance = float(cut.var(axes).mean(axis=1).sum() + (levels / unit).var(axis=1).sum())
        cut, density = screening.despiked(cut, weights)
        rows = _without_planes(cut.reshape(*weights.shape, -1), sides)
        weights = screening.unspiky(rows, weights)
        counts = weights.max(axis=0) > 1e-3 * weights.max()
        levels, rows, weights = (each.compress(counts, 1) for each in (levels, rows, weights))
        return cls(
            sides, levels, rows, weights, unit, variance, density,
            count / math.prod(sides), response, psf,
        )  # fmt: skip

    @functools.cached_property
    def coefficients(self) -> NDArray:
        return _cosines(self.values, self.sides)

    @property
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.weights.max(axis=0).sum())

    def power(self, channel: int) -> NDArray:
        """For (band, patch)."""
        return (band_means(np.square(self.coefficients[channel]), self.sides) / self.response).T

    def roughness(self, channel: int) -> float:
        """The usual variance about a polynomial, as white noise would have it."""
        sides = [n for n in self.sides if n > 1]
        fit, share = self.values[channel].reshape(-1, *sides), 1.0
        for n in sides:
            terms = np.linalg.qr(np.vander(np.linspace(-1, 1, n), min(n // 3 + 1, 8)))[0]
            fit = np.tensordot(fit, (terms @ terms.T).astype(np.float32), (1, 0))
            share *= terms.shape[1] / n
        squares = np.square(self.values[channel] - fit.reshape(len(fit), -1)).mean(axis=1)
        return float(np.quantile(squares, 0.7)) / (1 - share)

    def in_colours(self, colours: NDArray) -> "Patches":
        """With these rows' mixes of the channels, which share the mean level."""
        if len(colours) == 1:
            return self
        return replace(
            self,
            values=np.einsum("cd,dpk->cpk", colours.astype(np.float32), self.values),
            levels=np.broadcast_to(self.levels.mean(axis=0), self.levels.shape),
            weights=np.broadcast_to(self.weights.max(axis=0), self.levels.shape),
        )


def sides_for(grid: tuple[int, ...], shrink: int = 1) -> tuple[int, ...]:
    """Patches span the axes that are long enough, so a thin stack counts as separate planes."""
    spanned = [n >= 8 or max(grid) < 8 for n in grid]
    side = _SIDE[sum(spanned)] // shrink
    return tuple(min(side, n) if spans else 1 for n, spans in zip(grid, spanned, strict=True))


def frequencies(sides: tuple[int, ...]) -> NDArray:
    """For each axis, the frequency of each flattened coefficient, as a share of the highest."""
    return np.indices(sides).reshape(len(sides), -1) / np.array(sides)[:, None]


@functools.cache
def bands(sides: tuple[int, ...]) -> NDArray:
    """True where a flattened coefficient lies in a band. Those of a plane lie in none."""
    count = _BANDS[max(sum(side > 1 for side in sides), 1)]
    numbers = (count * frequencies(sides) ** 0.7).astype(int)  # Narrow at low frequencies.
    flat = np.ravel_multi_index(tuple(numbers), [count] * len(sides))
    members = (flat == np.unique(flat)[:, None]) & (np.indices(sides).sum(axis=0).ravel() > 1)
    return members[members.any(axis=1)]


def band_means(values: NDArray, sides: tuple[int, ...]) -> NDArray:
    """Over the last axis, which holds a value for each coefficient."""
    members = bands(sides)
    return values @ (members.T / members.sum(axis=1)).astype(values.dtype)


def _cosines(rows: NDArray, sides: tuple[int, ...]) -> NDArray:
    shaped = rows.reshape(*rows.shape[:-1], *sides)
    return scipy.fft.dctn(shaped, axes=range(-len(sides), 0), norm="ortho").reshape(rows.shape)


def _whole_patches(
    values: NDArray, valid: NDArray | None, sides: tuple[int, ...]
) -> tuple[NDArray, NDArray]:
    """Those with few holes, which are filled; and the response of that."""
    if valid is None:
        return _cut(values, sides), np.ones(1, np.float32)
    known = _cut(valid, sides)
    is_whole = known.reshape(*known.shape[:2], -1).mean(axis=2).min(axis=0) > 1 - _MOST_HOLES
    cut, known = _cut(values, sides).compress(is_whole, 1), known.compress(is_whole, 1)
    white = np.random.default_rng(0).standard_normal(cut.shape)
    after, before = (
        band_means(np.square(_cosines(each.reshape(-1, math.prod(sides)), sides)).sum(0), sides)
        for each in (screening.bridged(white, known), white)
    )
    return screening.bridged(cut, known), (after / before.clip(1e-30)).astype(np.float32)


def _cut(tiles: NDArray, sides: tuple[int, ...]) -> NDArray:
    """About `_COUNT` patches, placed so that a mirrored image has the same ones."""
    room = [n - side + 1 for n, side in zip(tiles.shape[2:], sides, strict=True)]
    spanned = max(sum(n > 1 for n in room), 1)
    stride = max((tiles.shape[1] * math.prod(room) / _COUNT) ** (1 / spanned), 1)
    corners = [
        np.linspace(0, n - 1, round(n / stride + 0.4) or 1).round().astype(int) for n in room
    ]
    windows = sliding_window_view(tiles, sides, tuple(range(2, tiles.ndim)))
    where: Any = (slice(None), slice(None), *np.ix_(*corners))
    return np.ascontiguousarray(windows[where]).reshape(
        len(tiles), -1, *[n for n in sides if n > 1]
    )


def _without_planes(rows: NDArray, sides: tuple[int, ...]) -> NDArray:
    """Shading would leak into every frequency."""
    terms = [np.ones(rows.shape[-1]), *frequencies(sides)[np.array(sides) > 1]]
    planes = np.linalg.qr(np.transpose(terms))[0].astype(np.float32)
    return rows - rows @ planes @ planes.T
