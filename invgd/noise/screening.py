"""Keeping what is plainly not noise out of its fit: drawing, padding, holes and spikes.

Patches are shaped (channel, patch, *sides), with only the sides that they span.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

# The excess of equal neighbours at which a patch's weight begins to fall, and reaches zero.
_DRAWN = (0.2, 0.6)
_SPIKY = 1.8  # A patch with this many times the usual kurtosis counts half.
_SPARSE = 0.2  # Where the bulk of the pixels holds this share of the power, the density is ½.
_MEDIAN_OF_SQUARE = 0.455  # Of a normal variable.


def undrawn(patches: NDArray) -> NDArray:
    """Weights. Noise, however coarsely rounded, makes neighbours equal as often as far pixels."""
    axes = tuple(range(2, patches.ndim))
    far = (patches == np.roll(patches, np.array(patches.shape[2:]) // 2, axes)).mean(axes)
    near = np.max([(patches == np.roll(patches, 1, axis)).mean(axes) for axis in axes[-2:]], axis=0)
    excess = np.divide(near - far, 1 - far, out=np.ones(far.shape), where=far < 1)
    return np.interp(excess, _DRAWN, (1, 0))


def bridged(patches: NDArray, valid: NDArray) -> NDArray:
    """With each hole filled by the mean of the valid pixels nearby."""
    known = np.where(valid, patches, 0).astype(float)
    filled = known.copy()
    for side in (2 * max(patches.shape[2:]), 3):
        box = (1, 1, *[side] * (patches.ndim - 2))
        sums, shares = (ndimage.uniform_filter(each, box) for each in (known, 1.0 * valid))
        np.divide(sums, shares, out=filled, where=~valid & (shares > 1e-6))
    return filled


def despiked(patches: NDArray, weights: NDArray) -> tuple[NDArray, float]:
    """With spikes cut down as far as they hold most of the power; and the noise's density."""
    jumps = np.diff(np.diff(patches), axis=-2 if patches.ndim > 3 else -1)
    squares = np.sort(np.square(jumps).reshape(*weights.shape, -1))
    mean = squares.mean(axis=2, keepdims=True) + np.float32(1e-15)
    # Single photons stand on a ground of equal values, which is not the bulk of the noise.
    zeros = np.count_nonzero(squares < 1e-6 * mean, axis=2, keepdims=True)
    bulk = np.take_along_axis(squares, (zeros + squares.shape[2] - 1) // 2, 2) / _MEDIAN_OF_SQUARE
    share = quantile((bulk / mean).max(axis=(0, 2)), 0.5, weights.max(axis=0)) / _SPARSE
    if share < 1.5:  # Beyond that, next to nothing would be cut.
        ones = [1] * (patches.ndim - 2)
        ground = ndimage.median_filter(patches, (1, 1, *[3] * len(ones)))
        most = np.sqrt(bulk).reshape(*weights.shape, *ones) * (1 + (2 * share) ** 4)
        patches = ground + (patches - ground).clip(-most, most)
    return patches, share**4 / (1 + share**4)


def unspiky(rows: NDArray, weights: NDArray) -> NDArray:
    """The weights of flat patches, lowered for those with a star or a defect."""
    squares = np.square(rows)
    fourth, second = np.einsum("cpk,cpk->cp", squares, squares), squares.mean(axis=2, dtype=float)
    kurtosis = (fourth / (second**2 + 1e-30)).max(axis=0) + 1
    usual = quantile(kurtosis, 0.5, weights.max(axis=0))
    return weights / (1 + (kurtosis / (_SPIKY * usual)) ** 6)


def quantile(values: NDArray, share: float, weights: NDArray) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(share * weights.sum(), below, values[order]))
