"""Fourier coordinates, in which a periodic blur and its preconditioner are plain products.

A solver needs only sums and inner products, so it can run on the model's spectrum unchanged. A
preconditioned step then takes two FFTs instead of six, or four if the data are weighted.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import fft, spectra
from invgd.objective.frozen.state import State
from invgd.objective.frozen.terms import Composed
from invgd.objective.functions.losses import LeastSquares
from invgd.objective.lower import Objective
from invgd.operators.base import Operator, factors
from invgd.operators.blur import Blur, transfer_function
from invgd.operators.mixing import ChannelRotation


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
        super().__init__(data, None, None)
        self._transfer = transfer

    def freeze(self, x: NDArray) -> float:
        self.squared_misfit = spectra.squared_residual(x, self._transfer, self.data)
        return self.squared_misfit / 2

    def gradient(self, x: NDArray, out: NDArray, add: bool = False) -> None:
        spectra.pull(x, self._transfer, self.data, out)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        spectra.pull(v, self._transfer, None, out)

    def curvature(self, d: NDArray) -> float:
        return spectra.squared_residual(d, self._transfer, None)


class SpectralState(State):
    """A `State` whose x holds the Fourier coordinates of the model."""

    def _terms(self) -> list[Any]:
        objective, axes = self.objective, self.objective.space(self.dtype).axes
        *outer, blur = factors(objective.operator)
        transfer = transfer_function(blur.psf, objective.dims, axes, self.dtype)
        self.basis = Synthesis(objective.dims, axes)
        repeating = np.broadcast_to(transfer, self.basis.dims)[(0,) * axes[0]].flatten()
        self.transfer = repeating.reshape(self.basis.dims[axes[0] :])
        image, self.x = self.x, self.basis.rmatvec(self.x)
        self.loss = objective.loss(image)
        fit: Any
        if objective.is_least_squares and objective.weights is None and not outer:
            data = self.loss.data
            spectrum = self.x.copy() if np.array_equal(image, data) else self.basis.rmatvec(data)
            fit = self.loss = BlurredSquares(spectrum, repeating)
        else:
            blurred = Synthesis(objective.dims, axes, repeating)
            fit = Composed(outer[0] @ blurred if outer else blurred, self.loss)
        self._in_image = Composed(self.basis, self.prior)
        self._in_image.keep(image, self.x)
        return [fit, self._in_image] if self.penalties else [fit]

    def model(self) -> NDArray:
        image = self._in_image.point if self.penalties else None
        return self.basis.matvec(self.x) if image is None else image


def suits_fourier_coordinates(objective: Objective, start: NDArray) -> bool:
    if objective.operator is None or objective.bounds is not None:
        return False
    *outer, blur = factors(objective.operator)
    return (
        type(blur) is Blur
        and blur.boundary == "periodic"
        and blur.dims == objective.dims
        and [type(factor) for factor in outer] in ([], [ChannelRotation])
        and not (np.iscomplexobj(start) or np.iscomplexobj(objective.data))
    )
