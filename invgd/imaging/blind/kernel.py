"""The kernel step: non-negative least squares between the cartoon's slopes and the data's."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging.blind.edges import slopes
from invgd.objective import Problem, Quadratic, Regularizer
from invgd.operators import Blur, Gradient
from invgd.operators.base import Operator
from invgd.solvers import NonlinearCG, iterate

_SPECK = 0.02  # Of the kernel's mass.
_SPECTRUM_BOX, _SPECTRUM_FLOOR = 5, 0.01  # In frequencies, and beside the mean power.


class Fit(NamedTuple):
    """How a kernel is fitted."""

    haze: float = 0.14  # Of the mean entry, weighted by mass. A shake's peak would erase its trail.
    smoothness: float = 0.012  # Against a data term whose Hessian has a unit diagonal.
    #: Whether frequencies are weighted by the misfit there. The texture that a cartoon lacks then
    #: no longer hides a faint trail, but a kernel that is far from right goes astray.
    whitens: bool = False
    steps: int = 12


class KernelConvolution(Operator):
    """From a kernel to the half spectrum of its periodic convolution with a fixed image.

    Args:
        size: The kernel's shape.
        grid: The image's shape.
        gain: The image's half spectrum, which is real: its phase has been moved to the data.
    """

    def __init__(self, size: tuple[int, ...], grid: tuple[int, ...], gain: NDArray) -> None:
        super().__init__(size, gain.shape, np.complex64)
        self._grid, self._gain = grid, gain

    def _forward(self, x: NDArray) -> NDArray:
        # An axis at a time, which skips the rows that are only padding.
        rows = scipy.fft.rfft(x, self._grid[1], axis=1)
        return self._gain * scipy.fft.fft(rows, self._grid[0], axis=0)

    def _backward(self, y: NDArray) -> NDArray:
        rows = scipy.fft.ifft(self._gain * y, axis=0, norm="forward")[: self.dims[0]]
        return scipy.fft.ifft(rows, self._grid[1], axis=1, norm="forward")[:, : self.dims[1]].real


def fitted(
    kernel: NDArray, sharp: NDArray, data: NDArray, valid: NDArray, jump: float, fit: Fit
) -> NDArray:
    """A better kernel from `sharp` to `data`, judged by the edges that are higher than `jump`."""
    edges = slopes(sharp)
    edges *= np.square(edges).sum(axis=0) > jump**2
    if not edges.any():
        return kernel
    # Where the data are missing, the present kernel's prediction stands in for them.
    known = np.array([valid & np.roll(valid, -1, axis) for axis in (0, 1)])
    predicted = Blur(edges.shape, kernel[None]) @ edges
    blurred = np.where(known, slopes(data), predicted)

    weights = _whitening(blurred - predicted) if fit.whitens else 1.0
    operator, target = _equations(edges, blurred, weights, kernel.shape)
    roughness = Regularizer(Gradient(kernel.shape), Quadratic())
    problem = Problem(operator, target, roughness, beta=fit.smoothness, bounds=(0, None))
    solver = NonlinearCG(tol=0, max_iter=fit.steps)
    better = iterate(problem, solver, kernel.astype(np.float32).ravel()).x
    return _pruned(better.astype(float), fit.haze) if better.any() else kernel


def _whitening(misfit: NDArray) -> NDArray:
    """For each frequency, one over the misfit's amplitude near it."""
    power = np.square(np.abs(scipy.fft.rfft2(misfit))).sum(axis=0)
    power = ndimage.uniform_filter(
        power / (power.mean() or 1), _SPECTRUM_BOX, mode=("wrap", "mirror")
    )
    return (power + _SPECTRUM_FLOOR) ** -0.5


def _equations(
    edges: NDArray, blurred: NDArray, weights: NDArray | float, size: tuple[int, ...]
) -> tuple[Operator, NDArray]:
    """The operator and the data for kernel ∗ edges = blurred, in both directions at once."""
    grid = edges.shape[1:]
    source = weights * scipy.fft.rfft2(edges)
    target = weights * scipy.fft.rfft2(np.roll(blurred, [n // 2 for n in size], (1, 2)))
    # At each frequency the two directions' equations merge into one with the same minimum.
    gain = np.hypot(*np.abs(source))
    merged = (source.conj() * target).sum(axis=0) / np.where(gain > 0, gain, 1)
    own_mirrors = [0] if grid[1] % 2 else [0, -1]  # Each other column stands for two.
    gain[:, own_mirrors] /= math.sqrt(2)
    merged[:, own_mirrors] /= math.sqrt(2)
    norm = math.sqrt(np.square(gain).sum(dtype=float))
    return KernelConvolution(size, grid, gain / norm), merged / norm


def _pruned(kernel: NDArray, haze: float) -> NDArray:
    """Without the haze and the specks that non-negativity makes of noise; summing to one."""
    kernel = np.where(kernel > haze * np.average(kernel, weights=kernel), kernel, 0)
    islands, _ = ndimage.label(kernel, np.ones((3, 3)))
    masses = np.bincount(islands.ravel(), kernel.ravel())
    kernel[masses[islands] < min(_SPECK * masses.sum(), masses.max())] = 0
    return kernel / kernel.sum()
