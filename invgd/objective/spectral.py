"""Fourier coordinates, in which a periodic blur and its preconditioner are plain products.

A solver needs only sums and inner products, so it can run on the model's spectrum unchanged. A
preconditioned step then takes two FFTs instead of six, or four if the data are weighted.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import fft, spectra
from invgd.objective.losses import LeastSquares
from invgd.operators._base import Operator


class Synthesis(Operator):
    """From coordinates to the image, blurred if a transfer function is given.

    The coordinates are the half spectrum, scaled so that their inner product is the images'.
    """

    def __init__(self, shape: tuple[int, ...], axes: tuple[int, ...], transfer: Any = None) -> None:
        self.axes, self._transfer = axes, transfer
        last = axes[-1]
        half = tuple(n // 2 + 1 if axis == last else n for axis, n in enumerate(shape))
        super().__init__(half, shape, np.float32)
        # A column stands for itself and its mirror image, unless it is its own mirror image.
        self._scale = math.sqrt(2 / math.prod(shape[axis] for axis in axes))
        own_mirrors = [0] if shape[last] % 2 else [0, -1]
        self._unpaired = (slice(None),) * last + (own_mirrors,)

    def _forward(self, x: NDArray) -> NDArray:
        spectrum = spectra.multiply(x, self._transfer, 1 / self._scale, np.empty_like(x))
        spectrum[self._unpaired] *= math.sqrt(2)
        return fft.inverse(spectrum, self.dimsd, self.axes)

    def _backward(self, y: NDArray) -> NDArray:
        spectrum = fft.forward(y, self.dimsd, self.axes)
        spectrum[self._unpaired] /= math.sqrt(2)
        return spectra.multiply(
            spectrum, self._transfer, self._scale, np.empty_like(spectrum), conjugate=True
        )


class BlurredSquares(LeastSquares):
    """½‖blur(x) − b‖², with x and b both in coordinates."""

    def __init__(self, data: NDArray, transfer: NDArray) -> None:
        super().__init__(data, None)
        self._transfer = transfer

    def freeze(self, x: NDArray) -> float:
        self.squared_misfit = spectra.squared_residual(x, self._transfer, self.data)
        return self.squared_misfit / 2

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        spectra.pull(x, self._transfer, self.data, out)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        spectra.pull(v, self._transfer, None, out)

    def curvature(self, d: NDArray) -> float:
        return spectra.squared_residual(d, self._transfer, None)
