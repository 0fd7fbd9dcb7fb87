"""The passes and the scales that make up the denoiser."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd._kernels import vectors
from invgd.patches.covariance import Covariance, binned
from invgd.patches.grouping import Grouping, filtered

# Set on eight photographs that no benchmark uses, and on the captured shots.
_FIRST = {1: Grouping(64, 8, 16), 2: Grouping(8, 6, 16), 3: Grouping(4, 4, 16)}
_LATER = {
    1: (Grouping(64, 8, 64), Grouping(48, 8, 64), Grouping(32, 8, 64)),
    2: (Grouping(8, 6, 64), Grouping(7, 6, 64), Grouping(6, 6, 64)),
    3: (Grouping(4, 4, 64), Grouping(4, 4, 64), Grouping(4, 4, 48)),
}
_IN_SPLITTING = {
    1: (Grouping(40, 8, 32), Grouping(24, 8, 32)),
    2: (Grouping(8, 6, 48), Grouping(6, 6, 48), Grouping(5, 5, 48)),
    3: (Grouping(4, 4, 32), Grouping(3, 3, 32)),
}
_LACKING = 0.1
_NOISE_KEPT = 0.75  # Later passes see this share of the noise, falling evenly to none.
_STRENGTH, _CORRELATED_STRENGTH = 1.2, 1.85  # Beside the noise. The second has wider ripples too.
_SCALES, _LEAST_COARSE, _LEAST_HALVED = 3, 40**2, 16
# The width in pixels over which a coarser scale's correction is smoothed.
_BLEND, _CORRELATED_BLEND = 2.5, 1.5
_LARGEST = 1e15  # In noise levels, so that sums of squares stay within float32.
_SHORT = 32
#: For each number of axes: how far the denoiser is felt, and the period of its meshes.
REACH, PERIOD = {1: 1024, 2: 72, 3: 12}, {1: 32, 2: 24, 3: 8}


def denoised(
    noisy: NDArray,
    covariance: Covariance,
    colours: NDArray | None = None,
    pilot: NDArray | None = None,
) -> NDArray:
    """The best estimate. A `pilot` is a first one, which saves a pass."""
    return _in_noise_units(_over_scales, noisy, covariance, colours, pilot)


def refined(
    noisy: NDArray,
    covariance: Covariance,
    colours: NDArray | None,
    pilot: NDArray,
    count: int,
    progress: float,
) -> NDArray:
    """One pass, as step `count` of a splitting solver that is this share of the way through."""

    def one_pass(noisy: NDArray, covariance: Covariance, pilot: NDArray) -> NDArray:
        groupings = _IN_SPLITTING[noisy.ndim - 1]
        grouping = groupings[min(int(progress * len(groupings)), len(groupings) - 1)]
        return filtered(noisy, pilot, pilot, covariance, grouping, phase=count)

    return _in_noise_units(one_pass, noisy, covariance, colours, pilot)


def _in_noise_units(
    estimate: Callable[..., NDArray],
    noisy: NDArray,
    covariance: Covariance,
    colours: NDArray | None,
    pilot: NDArray | None,
) -> NDArray:
    """Only the change is found in float32, so the image keeps its own precision."""
    unit = float(covariance.levels.max())
    if unit == 0:
        return noisy.copy()
    axes = tuple(range(1, noisy.ndim))
    mean = noisy.mean(axes, float, keepdims=True).astype(noisy.dtype)
    # The kernels want the last axis long.
    order = [0, *(sorted(axes, key=noisy.shape.__getitem__) if noisy.shape[-1] < _SHORT else axes)]

    def scaled(values: NDArray) -> NDArray:
        values = values - mean
        values /= unit
        values.clip(-_LARGEST, _LARGEST, out=values)
        values = np.ascontiguousarray(values.transpose(order), np.float32)
        return values if colours is None else vectors.mix(colours, values)

    work, covariance = scaled(noisy), covariance.scaled(1 / unit).rearranged(order)
    change = estimate(work, covariance, None if pilot is None else scaled(pilot))
    change -= work
    change = change if colours is None else vectors.mix(colours.T, change)
    result = np.multiply(change.transpose(np.argsort(order)), unit, dtype=noisy.dtype, order="C")
    result += noisy
    return result


def _over_scales(
    noisy: NDArray, covariance: Covariance, pilot: NDArray | None, scales: int = _SCALES
) -> NDArray:
    """A pass leaves in what is wider than its window, so that comes from a binned image."""
    axes = [axis for axis, side in enumerate(noisy.shape) if axis and side >= _LEAST_HALVED]
    estimate = _in_passes(noisy, covariance, pilot)
    if scales == 1 or not axes or noisy[0].size < _LEAST_COARSE * 2 ** len(axes):
        return estimate
    coarse_pilot = None if pilot is None else binned(pilot, axes)
    change = _over_scales(binned(noisy, axes), covariance.binned(axes), coarse_pilot, scales - 1)
    change -= binned(estimate, axes)
    width = _BLEND if covariance.correlations is None else _CORRELATED_BLEND
    for axis in axes:
        change = change.take(np.arange(noisy.shape[axis]) // 2, axis)
        ndimage.gaussian_filter1d(change, width, axis, output=change)
    estimate += change
    return estimate


def _in_passes(noisy: NDArray, covariance: Covariance, pilot: NDArray | None) -> NDArray:
    """Each pass takes the last estimate as its pilot, and removes a part of the noise."""
    ndim, is_white = noisy.ndim - 1, covariance.correlations is None
    strength = _STRENGTH if is_white else _CORRELATED_STRENGTH
    if pilot is None:
        first = covariance.scaled(math.sqrt(strength / _STRENGTH))
        pilot = filtered(noisy, noisy, noisy, first, _FIRST[ndim], lacking=_LACKING)
    groupings, guide, kept = _LATER[ndim], pilot, 1.0
    for count, grouping in enumerate(groupings, 1):
        level = covariance.scaled(strength * kept)
        phase = count * (grouping.stride // 2) + count // 2
        pilot = filtered(noisy, pilot, guide, level, grouping, phase=phase)
        if count < len(groupings):
            share = _NOISE_KEPT * (1 - count / len(groupings))
            guide = noisy = pilot + np.float32(share / kept) * (noisy - pilot)
            kept = share
    return pilot
