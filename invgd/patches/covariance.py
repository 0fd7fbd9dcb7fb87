"""The noise as the patch filter needs it: how strong it is where, and how alike at each lag."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.noise.field import Field

_LEAST_VARIANCE = 0.01  # Of the mean one.
_PATCH_BOX = {1: 15, 2: 7, 3: 3}


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of noise on (channel, *grid).

    Attributes:
        levels: Each channel's standard deviation.
        gains: A factor on that round each pixel, for each channel or for all; `None` for one.
        correlations: For each channel, at lags that are centred on zero; `None` for white noise.
    """

    levels: NDArray
    gains: NDArray | None = None
    correlations: NDArray | None = None

    @classmethod
    def of(cls, field: Field, values: NDArray, colours: NDArray | None) -> "Covariance":
        """A field's noise on an image with these values, once it is turned to these colours."""
        channels, ndim = len(values), values.ndim - 1
        gains = field.relative_variance(values[:, None])
        if gains is not None:
            gains = gains[:, 0] if colours is None else gains.mean(axis=0)
            ndimage.uniform_filter(gains, (1, *[_PATCH_BOX[ndim]] * ndim), output=gains)
            np.sqrt(gains.clip(_LEAST_VARIANCE, out=gains), out=gains)
        if field.spectrum is None:
            return cls(np.full(channels, field.sigma), gains)
        power = field.spectrum.in_colours(np.eye(channels) if colours is None else colours)
        power = power.reshape(channels, *[1] * (values.ndim - power.ndim), *power.shape[1:])
        variances = power.mean(axis=tuple(range(1, power.ndim)), keepdims=True).clip(1e-6)
        correlations = _autocorrelation(power / variances) if power[0].size > 1 else None
        return cls(field.sigma * np.sqrt(variances.ravel()), gains, correlations)

    def scaled(self, factor: float) -> "Covariance":
        return replace(self, levels=factor * self.levels)

    def rearranged(self, order: Sequence[int]) -> "Covariance":
        """For the image with its axes in this order."""
        gains, table = (a if a is None else a.transpose(order) for a in self._arrays)
        return Covariance(self.levels, gains, table)

    def binned(self, axes: Sequence[int]) -> "Covariance":
        """For the means of pairs along these axes."""
        gains, table = self._arrays
        gains = None if gains is None else np.sqrt(binned(np.square(gains), axes))
        if table is None:
            return Covariance(self.levels / math.sqrt(2) ** len(axes), gains)
        for axis in axes:
            table = ndimage.convolve1d(table, [0.25, 0.5, 0.25], axis, mode="constant")
            reach = table.shape[axis] // 2
            table = table.take(range(reach % 2, 2 * reach + 1, 2), axis)
        variances = _at_lags(table, [1] * (table.ndim - 1))
        return Covariance(self.levels * np.sqrt(variances.ravel()), gains, table / variances)

    def within(self, window: Sequence[int]) -> NDArray:
        """Each channel's flat correlations between any two places in a window."""
        if self.correlations is None:
            return np.ones((len(self.levels), 1), np.float32)
        table = _at_lags(self.correlations, window[len(window) + 1 - self.correlations.ndim :])
        return table.reshape(len(table), -1).astype(np.float32)

    @property
    def _arrays(self) -> tuple[NDArray | None, NDArray | None]:
        return self.gains, self.correlations


def binned(values: NDArray, axes: Sequence[int]) -> NDArray:
    """The means of pairs along these axes. A last value with no partner stands alone."""
    for axis in axes:
        side = values.shape[axis]
        firsts = np.arange(0, side, 2)
        values = (values.take(firsts, axis) + values.take(firsts + 1, axis, mode="clip")) / 2
    return values


def _autocorrelation(power: NDArray) -> NDArray:
    """From the variances of a patch's cosines. A triangular taper keeps it positive definite."""
    for axis, side in enumerate(power.shape[1:], 1):
        lags = np.arange(-side, side + 1)
        waves = np.cos(np.pi * np.outer(lags, np.arange(side) + 0.5) / side)
        taper = (1 - np.abs(lags) / side)[:, None] / side
        power = np.moveaxis(np.tensordot(taper * waves, power, (1, axis)), 0, axis)
    return power


def _at_lags(table: NDArray, window: Sequence[int]) -> NDArray:
    """Cut or padded to the lags that a window holds."""
    for axis, side in enumerate(window, 1):
        lags = np.arange(1 - side, side)
        reach = table.shape[axis] // 2
        is_held = (np.abs(lags) <= reach).reshape(-1, *[1] * (table.ndim - axis - 1))
        table = table.take(lags + reach, axis, mode="clip") * is_held
    return table
