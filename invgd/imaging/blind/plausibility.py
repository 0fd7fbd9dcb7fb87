"""Whether a kernel is a real blur. The search returns one for any picture, even a sharp one."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging.blind.edges import cartoon, slopes
from invgd.imaging.blind.scene import Scene

_SHARP_PEAK, _SHARP_CORE = 0.35, 0.8  # Shares of the light: in a pixel, and in three by three.
_SOFTNESS_RADIUS, _EVEN = 2.2, 1.0  # In pixels.
# The share of its rise that an edge makes in a pixel: if steep, and if steeper than a shake allows.
_EDGE_WIDTH, _STEEP, _IN_FOCUS = 6, 1 / 3, 0.39
_STRONGEST = 0.998  # The quantile of the differences that stands for the strongest edges.
_NOISE_AT_STRONGEST = 19  # That quantile of squared differences of noise, in variances.
_MOST_SPREAD_LEFT = 0.93
_JUMP = 0.03
_MOST_HOLES, _WIDEST_PATH = 0.29, 4.2  # As a share, and in pixels.


def is_softness(kernel: NDArray, scene: Scene) -> bool:
    """Whether the kernel only says that the edges of a sharp photograph are no perfect steps."""
    places = np.indices(kernel.shape).reshape(2, -1)
    radius = math.sqrt(np.cov(places, aweights=kernel.ravel(), ddof=0).trace())
    core = ndimage.correlate(kernel, np.ones((3, 3)), mode="constant").max()
    is_point = kernel.max() >= _SHARP_PEAK and core >= _SHARP_CORE
    return is_point or (radius < _SOFTNESS_RADIUS and _has_steep_edges(scene, _STEEP))


def is_depth_of_field(kernel: NDArray, scene: Scene) -> bool:
    """Whether the kernel is an even spread, although some part of the picture is in focus."""
    return lopsidedness(kernel) < _EVEN and _has_steep_edges(scene, _IN_FOCUS)


def is_scattered(kernel: NDArray) -> bool:
    """Whether it is specks over an area, where a shake is a path and a defocus has no holes."""
    area = ndimage.binary_closing(np.pad(kernel > 0, 2), np.ones((3, 3)))
    length = max(np.ptp(np.argwhere(area), axis=0)) + 1
    holes = 1 - np.count_nonzero(kernel) / area.sum()
    return bool(holes > _MOST_HOLES and area.sum() > _WIDEST_PATH * length)


def lopsidedness(kernel: NDArray) -> float:
    """How far the brightest part lies from the centre of mass."""
    return math.dist(ndimage.center_of_mass(kernel), ndimage.center_of_mass(kernel**3))


def _has_steep_edges(scene: Scene, share: float) -> bool:
    """In every direction: motion leaves the edges along its path as they are."""

    def rise(step: NDArray) -> float:
        differences = scene.values - np.roll(scene.values, step, (0, 1))
        inner = differences[_EDGE_WIDTH:, _EDGE_WIDTH:-_EDGE_WIDTH]  # Where nothing has wrapped.
        power = np.quantile(inner**2, _STRONGEST) if inner.size else 0
        return math.sqrt(max(power - _NOISE_AT_STRONGEST * scene.noise**2, 0))

    steps = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
    return all(rise(step) > share * rise(_EDGE_WIDTH * step) for step in steps)


def sharpens(kernel: NDArray, scene: Scene) -> bool:
    """Whether undoing the kernel gathers the slopes into fewer pixels. A false one adds ripples."""
    data, valid = scene.padded(kernel.shape)

    def spread(blur: NDArray) -> float:
        sharp = cartoon(data, valid, blur, data, max(_JUMP, scene.noise))
        steepness = np.hypot(*slopes(sharp))[valid].astype(float)
        return steepness.sum() / (math.sqrt(np.square(steepness).sum()) or 1)

    return spread(kernel) < _MOST_SPREAD_LEFT * spread(np.ones((1, 1)))
