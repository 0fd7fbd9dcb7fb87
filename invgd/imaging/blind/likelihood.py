"""How well a kernel explains a picture's power spectrum, whatever the sharp picture was.

A blur leaves its own pattern of dips on a spectrum that is otherwise smooth. This judges a kernel
without the cartoon that it was fitted to, and so can tell a false minimum from the true one.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from invgd.imaging.blind.scene import Scene
from invgd.operators.blur import transfer_function

_BAND = (0.02, 0.3)  # In cycles per pixel.
_SLOPE = 2.3  # A photograph's power falls with about this power of the frequency.
_DIRECTIONS, _RINGS_PER_E = 6, 2  # Each of these cells has a level of its own.
_LEVELS = np.geomspace(1e-6, 1, 40)
_SHALLOWEST_DIP = 1e-4


def surprise(kernel: NDArray, scene: Scene) -> float:
    """Whittle's negative log-likelihood for each frequency; the lower, the better."""
    shape = scene.values.shape
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in shape))
    power = np.abs(scipy.fft.rfft2(taper * (scene.values - scene.values.mean()))) ** 2
    passed = np.abs(transfer_function(kernel, shape, (0, 1), float)) ** 2 + _SHALLOWEST_DIP
    wave = scipy.fft.rfftfreq(shape[1]) + 1j * scipy.fft.fftfreq(shape[0])[:, None]
    inside = (np.abs(wave) > _BAND[0]) & (np.abs(wave) < _BAND[1])
    wave, power = wave[inside], power[inside] / np.square(taper).sum()
    ring = (_RINGS_PER_E * np.log(np.abs(wave) / _BAND[0])).astype(int)
    cell = (
        _DIRECTIONS * ring
        + np.round(np.angle(wave) / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
    )
    blurred = passed[inside] * np.abs(wave) ** -_SLOPE

    def by_cell(level: float) -> NDArray:
        expected = level * blurred + scene.noise**2
        return np.bincount(cell, np.log(expected) + power / expected)

    return float(np.min([by_cell(level) for level in _LEVELS], axis=0).sum() / max(len(wave), 1))
