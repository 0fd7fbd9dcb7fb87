"""Bright data that the blur cannot have made, such as a cosmic ray that lies along a motion blur.

Arrays are (channel, tile, *grid), in working units.
"""

from numpy.typing import NDArray
from scipy import ndimage

# Set on the seeded scenes of benchmarks/scenes.py.
_BRIGHT_SPOT, _DEEP_RING = 5.0, 8.0  # In contrasts: above the mean, and below the data nearby.
_MOST_UNEXPLAINED = 0.2  # Of a light's power. A PSF that is a quarter too wide leaves less.
_BRIGHT, _RIM = 30, 0.1  # In noise levels, and as a share of a light's peak.


def may_ring(model: NDArray, contrast: float) -> bool:
    return bool(model.min() < -_DEEP_RING * contrast)


def ringing(model: NDArray, data: NDArray, contrast: float, extent: tuple[int, ...]) -> NDArray:
    """The bright data round which the model falls far below all others."""
    near = (1, 1, *(2 * side + 1 for side in extent))
    is_deep = model < ndimage.minimum_filter(data, near) - _DEEP_RING * contrast
    return (data > _BRIGHT_SPOT * contrast) & ndimage.maximum_filter(is_deep, near)


def unexplained(residual: NDArray, light: NDArray, noise: float, core: tuple[int, ...]) -> NDArray:
    """The lights on a dark ground that a fit has largely missed, since a bound stops its rings."""
    near = (1, 1, *(2 * reach + 1 for reach in core))
    suspects = (light > _BRIGHT * noise) & (residual**2 > _MOST_UNEXPLAINED * light**2)
    if not suspects.any():
        return suspects
    peaks = ndimage.maximum_filter(light, near)
    missed, held = (ndimage.uniform_filter(each**2, near) for each in (residual, light))
    centres = (light == peaks) & (light > _BRIGHT * noise) & (missed > _MOST_UNEXPLAINED * held)
    return ndimage.maximum_filter(centres, near) & (light > _RIM * peaks)
