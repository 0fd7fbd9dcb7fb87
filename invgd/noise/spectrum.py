"""How noise is correlated between neighbours and between colours."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from invgd.noise.patches import frequencies

_RINGS = (1 / 8, 1 / 4, 1 / 2, 3 / 4)  # Edges of the rings of frequency, as shares of the highest.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Independent noise in each of some colours. The mean variance of the channels is one.

    Attributes:
        colours: One orthonormal row for each colour, the noisiest first.
        power: For each colour, the variance of each cosine coefficient of a patch.
    """

    colours: NDArray
    power: NDArray

    def of_channel(self, channel: int, sides: tuple[int, ...]) -> NDArray:
        """The flat variances of one channel's coefficients in a smaller patch."""
        power = np.einsum("c,c...->...", self.colours[:, channel] ** 2, self.power)
        places = frequencies(sides) * np.array(power.shape)[:, None]
        return ndimage.map_coordinates(power, places, order=1, mode="nearest") / power.mean()

    def in_colours(self, colours: NDArray) -> NDArray:
        """`power` for the colours that these rows mix from the channels, each of variance one."""
        if len(self.colours) < len(colours):  # A grey image's noise, given for a colour one.
            return np.repeat(self.power, len(colours), axis=0)
        shares = (colours @ (self.colours / self._deviations).T) ** 2
        return np.einsum("cd,d...->c...", shares, self.power)

    def shaped(self, white: NDArray) -> NDArray:
        """This noise, made from white noise of shape (channel, tile, *grid)."""
        axes = [axis - self.power.ndim for axis, n in enumerate(self.power.shape) if axis and n > 1]
        gain = self.power.reshape(
            len(self.power), *[1] * (white.ndim - self.power.ndim), *self.power.shape[1:]
        )
        for axis in axes:
            places = np.arange(white.shape[axis]) * gain.shape[axis] / white.shape[axis]
            gain = gain.take(np.minimum(places.round().astype(int), gain.shape[axis] - 1), axis)
        coefficients = scipy.fft.dctn(white, axes=axes, norm="ortho") * np.sqrt(gain)
        in_colours = scipy.fft.idctn(coefficients, axes=axes, norm="ortho")
        if len(self.colours) < len(white):  # A grey image's noise, given for a colour one.
            return in_colours
        return np.einsum("cd,c...->d...", self.colours / self._deviations, in_colours)

    @property
    def plateau(self) -> float:
        """The standard deviation of white noise that is as strong at low frequencies."""
        if self.power[0].size == 1:
            return 1.0
        ring = rings_of(self.power.shape[1:])
        return math.sqrt(self.power.reshape(len(self.power), -1)[:, ring == 1].mean())

    @property
    def _deviations(self) -> NDArray:
        return np.sqrt(np.diag(self._covariance)).clip(1e-9)

    @property
    def _covariance(self) -> NDArray:
        variances = self.power.reshape(len(self.power), -1).mean(axis=1)
        return np.einsum("c,cd,ce->de", variances, self.colours, self.colours)

    @property
    def between_neighbours(self) -> float:
        """The correlation of adjacent pixels, along the axis where it is highest."""
        sides, power = self.power.shape[1:], self.power.sum(axis=0).ravel()
        each = [
            np.average(np.cos(np.pi * (f + 0.5 / side)), weights=power)
            for f, side in zip(frequencies(sides), sides, strict=True)
            if side > 1
        ]
        return float(max(each, key=abs, default=0.0))

    @property
    def between_colours(self) -> float:
        """The mean correlation of two channels."""
        matrix = self._covariance / np.outer(self._deviations, self._deviations)
        return float(matrix[np.triu_indices(len(matrix), 1)].mean()) if len(matrix) > 1 else 0.0


def rings_of(sides: tuple[int, ...]) -> NDArray:
    """The ring of each flattened coefficient, from 0 for the lowest frequencies to 4."""
    return np.searchsorted(_RINGS, frequencies(sides).max(axis=0), side="right")
