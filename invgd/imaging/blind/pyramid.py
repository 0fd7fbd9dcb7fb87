"""Coarse to fine: in a small enough copy any blur is a pixel or two, and cannot be mistaken.

The lowest jump that the cartoon keeps falls all the while, so that the strongest edges place the
kernel and the weaker ones fill in its detail.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging.blind.edges import cartoon
from invgd.imaging.blind.kernel import Fit, fitted
from invgd.imaging.blind.likelihood import surprise
from invgd.imaging.blind.plausibility import lopsidedness
from invgd.imaging.blind.scene import Scene
from invgd.operators.psf_flaws import impulse

_ZOOM = math.sqrt(2)
_COARSEST_SIZE = 4
_ROUNDS_PER_LEVEL = 7
_FIRST_JUMP, _FINEST_LEVEL_JUMP = 0.35, 0.1
# Each level starts this much above the trend, to shake off a poor minimum, and ends as far below.
_SWING = 1.5


class Style(NamedTuple):
    """How wary a search is of weak edges, and of faint entries in the kernel."""

    jump_factor: float
    fit: Fit


# The first suits most pictures. The others escape its false minima in texture and thin lines.
_STYLES = (Style(1, Fit()), Style(2, Fit()), Style(1, Fit(haze=0.28)))
_CLOSING = np.geomspace(0.06, 0.03, 6), Fit(0.1, 0.004)
# Once the kernel is in place. The strongest edges find a faint trail beside a high peak, and the
# weak ones draw the path thinner.
_TRACING = np.geomspace(0.2, 0.07, 8), Fit(0.1, 0.002, whitens=True, steps=16)
_POLISHING = np.geomspace(0.06, 0.015, 11), Fit(0.06, 0.002, whitens=True, steps=16)
_PEAKED, _LEAST_TRAIL = 0.045, 0.5  # The sum of squares, and a distance in pixels.
_CLEARLY_BETTER = 0.035

Level = tuple[float, NDArray]


def estimate_kernel(scene: Scene, size: tuple[int, ...], progress: bool) -> NDArray:
    """The kernel of this size that blurs a cartoon into the scene."""
    from tqdm.auto import tqdm

    *coarse, finest = _schedule(max(size))
    kernels = [np.ones((1, 1))] * len(_STYLES)
    for level in tqdm(coarse, "kernel", leave=False, unit=" levels", disable=not progress):
        reduced = scene.reduced(level[0])
        kernels = [
            _refined(kernel, reduced, size, level, style)
            for kernel, style in zip(kernels, _STYLES, strict=True)
        ]
    best = 0
    if coarse:
        scores = [surprise(kernel, reduced) for kernel in kernels]
        best = int(np.argmin(scores)) if min(scores) < scores[0] - _CLEARLY_BETTER else 0
    kernel = _refined(kernels[best], scene, size, finest, _STYLES[0])
    return _alternated(kernel, scene, *_CLOSING)


def with_trail(kernel: NDArray, scene: Scene) -> NDArray:
    """The kernel with any faint trail that was pruned away beside its peak."""
    if np.sum(kernel**2) < _PEAKED:
        return kernel
    traced = _alternated(kernel, scene, *_TRACING)
    # Strong edges also add their own softness, but that spreads evenly.
    return traced if lopsidedness(traced) > lopsidedness(kernel) + _LEAST_TRAIL else kernel


def polished(kernel: NDArray, scene: Scene) -> NDArray:
    return _alternated(kernel, scene, *_POLISHING)


def _refined(
    kernel: NDArray, scene: Scene, size: tuple[int, ...], level: Level, style: Style
) -> NDArray:
    """The kernel on one level, from that of the level before. `scene` is reduced to it."""
    factor, jumps = level
    small = size if factor == 1 else tuple(math.ceil(n / factor) | 1 for n in size)
    kernel = impulse(small) if kernel.size == 1 else _enlarged(kernel, small)
    return _alternated(kernel, scene, style.jump_factor * jumps, style.fit)


def _alternated(kernel: NDArray, scene: Scene, jumps: NDArray, fit: Fit) -> NDArray:
    data, valid = scene.padded(kernel.shape)
    sharp = data
    for jump in np.maximum(jumps, scene.noise).tolist():
        # Only the margin is kept: an old cartoon's edges would hold the kernel where it is.
        sharp = cartoon(data, valid, kernel, np.where(valid, data, sharp), jump)
        kernel, sharp = _centred(fitted(kernel, sharp, data, valid, jump, fit), sharp)
    return kernel


def _schedule(length: int) -> list[Level]:
    """Each level's factor of reduction, and the jump for each of its rounds."""
    count = 1 + max(int(math.log(length / _COARSEST_SIZE, _ZOOM)), 0)
    trend = np.geomspace(_FIRST_JUMP, _FINEST_LEVEL_JUMP, count * _ROUNDS_PER_LEVEL)
    jumps = list(trend.reshape(count, -1) * np.geomspace(_SWING, 1 / _SWING, _ROUNDS_PER_LEVEL))
    return [(_ZOOM ** (count - 1 - level), each) for level, each in enumerate(jumps)]


def _enlarged(kernel: NDArray, size: tuple[int, ...]) -> NDArray:
    """The kernel of one level on the next finer one."""
    offset = np.array(kernel.shape) // 2 - np.array(size) // 2 / _ZOOM
    larger = ndimage.affine_transform(
        kernel, np.eye(2) / _ZOOM, offset, size, order=1, mode="grid-constant"
    )
    return larger / larger.sum() if larger.any() else impulse(size)


def _centred(kernel: NDArray, sharp: NDArray) -> tuple[NDArray, NDArray]:
    """The kernel with its mass in the middle, to a whole pixel, and the image moved to match."""
    move = np.round(np.array(kernel.shape) // 2 - ndimage.center_of_mass(kernel)).astype(int)
    moved = ndimage.shift(kernel, move, order=0)
    return moved / moved.sum(), np.roll(sharp, -move, (0, 1))
