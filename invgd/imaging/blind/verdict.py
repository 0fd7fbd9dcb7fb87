"""Whether a kernel is a real blur. The search returns one for any picture, even a sharp one."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd.imaging.blind.edges import cartoon, slopes
from invgd.imaging.blind.scene import Scene

# No edge in a photograph is a perfect step: in a sharp one, about half the kernel is one pixel.
_SHARP_PEAK = 0.35
_MOST_SPREAD_LEFT = 0.93
_JUMP = 0.03


def is_point(kernel: NDArray) -> bool:
    """Whether the kernel is no more than the softness of a sharp photograph."""
    return bool(kernel.max() >= _SHARP_PEAK)


def sharpens(kernel: NDArray, scene: Scene) -> bool:
    """Whether undoing the kernel gathers the slopes into fewer pixels. A false one adds ripples."""
    data, valid = scene.padded(kernel.shape)

    def spread(blur: NDArray) -> float:
        sharp = cartoon(data, valid, blur, data, max(_JUMP, scene.noise))
        steepness = np.hypot(*slopes(sharp))[valid].astype(float)
        return steepness.sum() / (math.sqrt(np.square(steepness).sum()) or 1)

    return spread(kernel) < _MOST_SPREAD_LEFT * spread(np.ones((1, 1)))
