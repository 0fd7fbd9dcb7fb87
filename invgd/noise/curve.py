"""How the noise's variance depends on the level of the signal.

Patches are sorted into bins by their mean. A bin counts only if many of its patches hold nothing
but noise in their upper frequencies, for a level may occur only in texture.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.noise.patches import Patches
from invgd.noise.white import count_calm

_BINS, _FEWEST_IN_BIN = 14, 12
_CALM_SHARE = 0.35  # Of pure noise, about two thirds of the patches count as calm.
_MOST_SCATTER = 1.8  # Between two quantiles of the patches' power; noise alone gives 1.3.
_SPIKY = 7.5  # The kurtosis from which a patch holds a defect rather than noise.
_VARIES = 1.45  # The ratio of two variances, beyond chance, from which they are taken to differ.
_ROUGHNESS, _OFF_THE_LINE = 0.05, 0.2  # Relative errors of a bin: the usual, and the most.
_BROAD = 0.15  # The relative power at high frequencies from which noise is measured there.
_SHADING = 2.0  # What gentle shading may add to the lowest frequencies of a calm patch.
_LOWEST_SHARE = 0.5  # Of the lowest variance measured: no extrapolation goes below it.


@dataclass(frozen=True, eq=False)
class Curve:
    """A variance that is linear between knots, and goes on with `slope` above the last."""

    levels: NDArray
    variances: NDArray
    slope: float = 0.0

    @classmethod
    def constant(cls, variance: float) -> "Curve":
        return cls(np.zeros(1), np.array([variance]))

    def __call__(self, level: NDArray) -> NDArray:
        above = self.slope * np.maximum(level - self.levels[-1], 0)
        if len(self.levels) == 1:
            return above + self.variances[0]
        return above + np.interp(level, self.levels, self.variances)

    def scaled(self, factor: float) -> "Curve":
        return Curve(self.levels, factor * self.variances, factor * self.slope)

    @property
    def varies(self) -> bool:
        return len(self.levels) > 1 or self.slope > 0

    @property
    def is_line(self) -> bool:
        """As that of photons is. The slope is then the camera's gain."""
        return len(self.levels) == 1 and self.slope > 0


class Bins(NamedTuple):
    level: NDArray
    variance: NDArray
    error: NDArray  # Relative, one standard deviation.
    is_noise: NDArray


def measure_curve(
    patches: Patches,
    rows: slice,
    expected: NDArray | None = None,
    highest: float = math.inf,
    may_rise: bool = True,
) -> Curve | None:
    """The curve of the patches in `rows`; `None` if one variance describes them as well.

    `expected` holds the relative power of each coefficient, if the noise is correlated. `highest`
    is the most variance to believe of a curve that wanders, since texture can pass for noise. With
    `may_rise`, one that rises steadily is believed beyond that.
    """
    bins = _binned(patches, rows, expected)
    level, variance, error = (column[bins.is_noise] for column in bins[:3])
    if not _differ(variance, error):
        return None
    slope = _slope(bins, level, variance, error)
    floor = _LOWEST_SHARE * max(variance.min(), 1e-3 * variance.max())
    if slope > 0:
        trust = 1 / (np.maximum(variance, floor) * np.hypot(error, _ROUGHNESS))
        line = np.average(variance - slope * level, weights=trust**2) + slope * level
        gaps = np.abs(line - variance) / np.maximum(variance, 10 * floor * (variance < 2 * floor))
        if np.all(gaps < _OFF_THE_LINE + 2 * error):
            return Curve(np.array([level[0] + (floor - line[0]) / slope]), np.array([floor]), slope)

    is_steady = may_rise and _rises_steadily(level, variance)
    near = variance < (math.inf if is_steady else highest)
    level, error = level[near], error[near]
    variance = variance[near]
    if not is_steady:  # One odd bin is texture.
        variance = ndimage.median_filter(variance, 3, mode="mirror")
    if len(level) < 3 or not _differ(variance, error):
        return None
    still_rising = near.all() and variance[-1] > 0.8 * variance.max()
    return Curve(level, np.maximum(variance, floor), slope * still_rising)


def _slope(bins: Bins, level: NDArray, variance: NDArray, error: NDArray) -> float:
    """That of the best line through the bins of noise; zero if brighter bins speak against it."""
    relative, span = variance / variance.max(), level[-1] - level[0]
    trust = 1 / (relative.clip(1e-3) * np.hypot(error, _ROUGHNESS))
    slope = np.polyfit((level - level[0]) / span, relative, 1, w=trust)[0] * variance.max() / span
    # Texture only adds, so the variance of any bin is an upper limit.
    limits = (1 + 2 * bins.error) * bins.variance - variance[-1]
    beyond = bins.level > level[-1]
    is_refuted = np.any(limits[beyond] < slope / 2 * (bins.level[beyond] - level[-1]))
    return 0.0 if is_refuted else max(float(slope), 0.0)


def _rises_steadily(levels: NDArray, variances: NDArray) -> bool:
    """Up to its peak, and no faster than a square, as with photons or speckle until they clip."""
    count = int(variances.argmax()) + 1
    if count < 5:
        return False
    rise = np.sqrt(variances[:count]) - math.sqrt(variances[0])
    straight = rise[-1] * (levels[:count] - levels[0]) / (levels[count - 1] - levels[0])
    is_rising = np.all(variances[1:count] > 0.85 * variances[: count - 1])
    return bool(is_rising and np.all(rise > 0.6 * straight - 0.05 * rise[-1]))


def _differ(variances: NDArray, errors: NDArray) -> bool:
    doubt = 1 + 2 * errors
    return len(variances) > 1 and max(variances / doubt) > _VARIES * min(variances * doubt)


def _binned(patches: Patches, rows: slice, expected: NDArray | None) -> Bins:
    # Strongly correlated noise is measured at lower frequencies, where it is strong. There an edge
    # differs from it only in the very lowest, so those pick the patches.
    is_broad = expected is None or expected[patches.order[-len(expected) // 3 :]].mean() > _BROAD
    bands = ((0.35, 0.68), (0.68, 1)) if is_broad else ((0, 0.12), (0.12, 0.45))
    leeway = 1.0 if is_broad else _SHADING
    expected = None if expected is None else expected.clip(1e-3)
    squares = np.square(patches.deviations[rows])
    spread = squares.mean(axis=1)
    is_spiky = np.einsum("pk,pk->p", squares, squares) > _SPIKY * squares.shape[1] * spread**2
    # A constant area at the end of the range is clipping or darkness, and so part of the curve.
    is_drawn = patches.constant[rows] & (patches.clipped[rows] == 0)
    usable = patches.whole[rows] & ~is_drawn & ~is_spiky & (spread > 0)
    lower, upper = (patches.band(start, stop, expected)[rows][usable] for start, stop in bands)
    level = patches.values[rows].mean(axis=1, dtype=float)[usable]
    found, busy = [], lower + upper
    for members in _by_level(level):
        calm = count_calm(lower[members] / leeway, upper[members])
        least = _CALM_SHARE * len(members)
        chosen = members[np.argsort(lower[members])[: max(calm, math.ceil(least))]]
        # Neighbouring patches overlap, so about a third of them are independent.
        error = math.sqrt(2 / (len(chosen) / 3 * len(patches.order) / 3))
        # Fine texture can be white too, but it comes and goes.
        weak, usual = np.sort(busy[members])[[len(members) * 3 // 20, len(members) * 11 // 20]]
        is_noise = calm >= least and (usual < _MOST_SCATTER * weak or not is_broad)
        found.append((level[chosen].mean(), upper[chosen].mean(), error, is_noise))
    table = np.array(found, float).reshape(-1, 4).T
    return Bins(table[0], table[1], table[2], table[3] > 0)


def _by_level(level: NDArray) -> list[NDArray]:
    """The patches in each bin. Dark bins are narrow, since photon noise changes fastest there."""
    if len(level) < 2 * _FEWEST_IN_BIN:
        return []
    order = np.argsort(level)
    low, high = level[order[[_FEWEST_IN_BIN // 2, -_FEWEST_IN_BIN // 2]]]
    edges = low + (high - low) * np.linspace(0, 1, _BINS + 1)[1:-1] ** 1.7
    cuts = [0]
    for cut in np.searchsorted(level[order], edges):
        if min(cut - cuts[-1], len(level) - cut) >= _FEWEST_IN_BIN:
            cuts.append(cut)
    return np.split(order, cuts[1:])
