"""The level of white noise: the high frequencies of the patches whose low ones are calmest."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd.noise.patches import FEWEST, Patches, frequencies

_CALMEST_SHARE = 0.02  # Used even if none of them is as calm as pure noise.
_PATTERNED = 3.0
_DEFECT = 25.0  # Where patches are few, one with this many times the usual power holds a defect.
MEDIAN_OF_NORMAL = 0.6745


def noise_level(patches: Patches, among: NDArray | bool = True) -> float | None:
    """The standard deviation; `None` if there are too few whole patches `among` these to tell."""
    whole = patches.whole & among
    if math.prod(patches.sides) < 16 or np.count_nonzero(whole) < FEWEST:
        return None
    usable = whole & ~patches.constant
    if np.count_nonzero(usable) < FEWEST:
        return 0.0
    chosen = usable & (patches.clipped <= np.quantile(patches.clipped[usable], 0.2))
    low, high = patches.band(0, 2 / 3)[chosen], patches.band(2 / 3, 1)[chosen]
    fewest = max(int(_CALMEST_SHARE * len(low)), 30)
    calm = np.argsort(low)[: max(count_calm(low, high), fewest)]
    calm = calm[high[calm] <= (_DEFECT * np.median(high[calm]) or np.inf)]
    variance = float(high[calm].mean()) * _share_of_noise(patches, np.flatnonzero(chosen)[calm])
    # What is left between large constant areas is noise only if some of it is white.
    is_drawing = usable.sum() < whole.sum() / 2 and np.quantile(low, 0.1) > 3 * variance
    return 0.0 if is_drawing else math.sqrt(variance)


def _share_of_noise(patches: Patches, calm: NDArray) -> float:
    """Of the high frequencies: a fine regular pattern gives a few far more than the rest."""
    top = slice(2 * len(patches.order) // 3, None)
    each = patches.power[calm, top].mean(axis=0, dtype=float)
    if not 0 < _PATTERNED * np.median(each) < each.mean():
        return 1.0
    # Correlated noise is uneven too, but falls smoothly.
    plane = np.vstack([frequencies(patches.sides)[:, patches.order[top]], np.ones(len(each))]).T
    logs = np.log(each.clip(1e-3 * np.median(each)))
    roughness = np.std(logs - plane @ np.linalg.lstsq(plane, logs)[0])
    return float(np.quantile(each, 0.25) / each.mean()) if roughness > 1 else 1.0


def count_calm(lower: NDArray, upper: NDArray) -> int:
    """How many patches, from the calmest up, have a lower band that could be the noise alone."""
    order = np.argsort(lower)
    noise_so_far = np.cumsum(upper[order]) / np.arange(1, len(order) + 1)
    calm = np.flatnonzero(lower[order] <= 1.1 * noise_so_far)
    return int(calm[-1]) + 1 if calm.size else 0


def rough_noise_level(data: NDArray, valid: NDArray | None) -> float:
    """An upper estimate for any data, from the jumps between successive values."""
    jumps = np.abs(np.diff(data.ravel() if valid is None else data[valid]))
    return float(np.median(jumps)) / MEDIAN_OF_NORMAL / math.sqrt(2) if jumps.size else 0.0
