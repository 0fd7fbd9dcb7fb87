"""How noise is correlated between neighbours and between colours."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from invgd.noise.patches import frequencies


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Independent noise in each of some colours. The mean variance of the channels is one.

    Attributes:
        colours: One orthonormal row for each colour, the noisiest first.
        power: For each colour, the variance of each cosine coefficient of a patch.
    """

    colours: NDArray
    power: NDArray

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
        highest = frequencies(self.power.shape[1:]).max(axis=0)
        is_low = (highest >= 1 / 8) & (highest < 1 / 4)
        return math.sqrt(self.power.reshape(len(self.power), -1)[:, is_low].mean())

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
