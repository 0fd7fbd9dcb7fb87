"""The demo's own inverse problem: CT from few views, stated with the public names alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd import Huber, Problem, Regularizer, solve, uncertainty
from invgd.operators import Gradient, Radon

_SIDE, VIEWS, _SIGMA = 128, 24, 0.3
# A chest. Each ellipse has a centre (y, x), half axes (y, x), and the density that it adds.
_ELLIPSES = (
    (0.0, 0.0, 0.66, 0.9, 0.4),
    (-0.03, -0.42, 0.44, 0.28, -0.3),
    (-0.03, 0.42, 0.44, 0.28, -0.3),
    (-0.18, 0.0, 0.2, 0.13, 0.15),
    (0.42, 0.0, 0.12, 0.12, 0.6),
    (-0.56, 0.0, 0.04, 0.12, 0.6),
    (0.15, -0.45, 0.06, 0.06, 0.35),
    (-0.2, 0.5, 0.035, 0.035, 0.35),
)


class Scan(NamedTuple):
    truth: NDArray
    back_projection: NDArray
    x: NDArray
    std: NDArray


def scan(progress: bool) -> Scan:
    A = Radon((_SIDE, _SIDE), np.linspace(0, 180, VIEWS, endpoint=False))
    # The data come from a grid twice as fine, so that they do not flatter the operator.
    chest = _phantom(2 * _SIDE + 1)
    sums = (Radon(chest.shape, A.degrees) @ chest)[:, :-1:2] / 2
    sinogram = np.random.default_rng(0).normal(sums, _SIGMA)

    problem = Problem(A, sinogram, Regularizer(Gradient(A.dims), Huber()), bounds=(0, None))
    result = solve(problem, progress=progress)
    std = uncertainty(problem, result, progress=progress).std
    truth = ndimage.convolve(chest, np.outer([1, 2, 1], [1, 2, 1]) / 16)[:-1:2, :-1:2]
    return Scan(truth, _back_projected(A, sinogram), result.x, std)


def _phantom(side: int) -> NDArray:
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    parts = [d * (np.hypot((y - v) / h, (x - u) / w) < 1) for v, u, h, w, d in _ELLIPSES]
    return np.sum(parts, axis=0)


def _back_projected(A: Radon, sinogram: NDArray) -> NDArray:
    """With the ramp filter under a Hann window, and within the circle that all views see."""
    frequencies = np.fft.rfftfreq(4 * _SIDE)
    ramp = frequencies * np.cos(np.pi * frequencies) ** 2
    filtered = np.fft.irfft(ramp * np.fft.rfft(sinogram, 4 * _SIDE))[:, :_SIDE]
    is_seen = np.hypot(*(np.indices(A.dims) - _SIDE // 2)) < _SIDE // 2
    return is_seen * (np.pi / VIEWS * (A.H @ filtered)).clip(0)
