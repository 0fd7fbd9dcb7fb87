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
from invgd.imaging.blind.kernel import HAZE, SMOOTHNESS, fitted
from invgd.imaging.blind.likelihood import surprise
from invgd.imaging.blind.scene import Scene
from invgd.operators.psf_flaws import impulse

_ZOOM = math.sqrt(2)
_COARSEST_SIZE = 4
_ROUNDS_PER_LEVEL, _CLOSING_ROUNDS = 7, 10
_FIRST_JUMP, _FINEST_LEVEL_JUMP, _LAST_JUMP = 0.35, 0.1, 0.03
# Each level starts this much above the trend, to shake off a poor minimum, and ends as far below.
_SWING = 1.5


class Style(NamedTuple):
    """How wary a search is of weak edges, and of faint entries in the kernel."""

    jump_factor: float
    haze: float
    smoothness: float = SMOOTHNESS


# The first suits most pictures. The others escape its false minima in texture and thin lines.
_STYLES = (Style(1, HAZE), Style(2, HAZE), Style(1, 2 * HAZE))
# Once the kernel is in place, a few rounds with less smoothing draw its path thinner.
_POLISH, _POLISHING_ROUNDS = Style(1, 0.1, 0.002), 5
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
    return _alternated(kernel, scene, np.full(_POLISHING_ROUNDS, _LAST_JUMP), _POLISH)


def _refined(
    kernel: NDArray, scene: Scene, size: tuple[int, ...], level: Level, style: Style
) -> NDArray:
    """The kernel on one level, from that of the level before. `scene` is reduced to it."""
    factor, jumps = level
    small = size if factor == 1 else tuple(math.ceil(n / factor) | 1 for n in size)
    kernel = impulse(small) if kernel.size == 1 else _enlarged(kernel, small)
    return _alternated(kernel, scene, jumps, style)


def _alternated(kernel: NDArray, scene: Scene, jumps: NDArray, style: Style) -> NDArray:
    data, valid = scene.padded(kernel.shape)
    sharp = data
    for jump in np.maximum(style.jump_factor * jumps, scene.noise).tolist():
        # Only the margin is kept: an old cartoon's edges would hold the kernel where it is.
        sharp = cartoon(data, valid, kernel, np.where(valid, data, sharp), jump)
        kernel, sharp = _centred(
            fitted(kernel, sharp, data, valid, jump, style.haze, style.smoothness), sharp
        )
    return kernel


def _schedule(length: int) -> list[Level]:
    """Each level's factor of reduction, and the jump for each of its rounds."""
    count = 1 + max(int(math.log(length / _COARSEST_SIZE, _ZOOM)), 0)
    trend = np.geomspace(_FIRST_JUMP, _FINEST_LEVEL_JUMP, count * _ROUNDS_PER_LEVEL)
    jumps = list(trend.reshape(count, -1) * np.geomspace(_SWING, 1 / _SWING, _ROUNDS_PER_LEVEL))
    jumps[-1] = np.append(jumps[-1], np.geomspace(jumps[-1][-1], _LAST_JUMP, _CLOSING_ROUNDS))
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
