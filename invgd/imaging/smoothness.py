"""How well a linear filter would denoise a sample, which tells whether the scene is smooth."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from numpy.typing import NDArray

_RINGS = 48


def linear_risk(data: NDArray, noise: NDArray, spacing: Sequence[float]) -> float:
    """Stein's estimate, per datum, for the best quadratic penalty on the Hessian.

    That is a filter in the cosine basis, so all strengths are tried on one spectrum. `noise` is a
    draw of the noise, and both are (channel, tile, *grid).
    """
    axes = range(2, data.ndim)
    lines = [(np.arange(n) / (n * h)) ** 2 for n, h in zip(data.shape[2:], spacing, strict=True)]
    frequency = np.sqrt(sum(np.ix_(*lines))).ravel()
    ring = (_RINGS * np.sqrt(frequency)).astype(int)  # Narrow at low frequencies.

    def by_ring(values: NDArray) -> NDArray:
        power = np.square(scipy.fft.dctn(values, axes=axes, norm="ortho")).sum(axis=1)
        return np.array([np.bincount(ring, channel.ravel()) for channel in power])

    signal, variance = by_ring(data), by_ring(noise)
    middles = ((np.arange(signal.shape[1]) + 0.5) / _RINGS) ** 2
    kept = 1 / (1 + (middles / np.geomspace(0.02, 1.5, 24)[:, None, None]) ** 4)
    risks = ((1 - kept) ** 2 * signal + 2 * kept * variance).sum(axis=2)
    return float(risks.min(axis=0).sum() / data.size)
