"""Fourier coordinates, in which a periodic blur and its preconditioner are plain products.

A solver needs only sums and inner products, so it can run on the model's spectrum unchanged. A
preconditioned step then takes two FFTs instead of six, or four if the data are weighted.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import fft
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
        spectrum = x * (1 / self._scale)
        if self._transfer is not None:
            spectrum *= self._transfer
        spectrum[self._unpaired] *= math.sqrt(2)
        return fft.inverse(spectrum, self.dimsd, self.axes)

    def _backward(self, y: NDArray) -> NDArray:
        spectrum = fft.forward(y, self.dimsd, self.axes)
        if self._transfer is not None:  # Times the conjugate, without making a copy of it.
            np.conjugate(spectrum, out=spectrum)
            spectrum *= self._transfer
            np.conjugate(spectrum, out=spectrum)
        spectrum *= self._scale
        spectrum[self._unpaired] /= math.sqrt(2)
        return spectrum


class Transfer(Operator):
    """A periodic blur, from coordinates to coordinates."""

    def __init__(self, half: tuple[int, ...], transfer: NDArray) -> None:
        super().__init__(half, half, np.float32)
        self._transfer, self._conjugate = transfer, transfer.conj()

    def _forward(self, x: NDArray) -> NDArray:
        return x * self._transfer

    def _backward(self, y: NDArray) -> NDArray:
        return y * self._conjugate
