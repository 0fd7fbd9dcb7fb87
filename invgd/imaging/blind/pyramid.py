"""Coarse to fine: in a small enough copy any blur is a pixel or two, and cannot be mistaken.

The lowest jump that the cartoon keeps falls all the while, so that the strongest edges place the
kernel and the weaker ones fill in its detail.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging.blind.edges import cartoon
from invgd.imaging.blind.kernel import fitted
from invgd.imaging.blind.scene import Scene
from invgd.operators.psf_flaws import impulse

_ZOOM = math.sqrt(2)
_COARSEST_SIZE = 4
_ROUNDS_PER_LEVEL, _CLOSING_ROUNDS = 7, 10
_FIRST_JUMP, _FINEST_LEVEL_JUMP, _LAST_JUMP = 0.35, 0.1, 0.03
# Each level starts this much above the trend, to shake off a poor minimum, and ends as far below.
_SWING = 1.5


def estimate_kernel(scene: Scene, size: tuple[int, ...], progress: bool) -> NDArray:
    """The kernel of this size that blurs a cartoon into the scene."""
    from tqdm.auto import tqdm

    levels = _schedule(max(size))
    kernel = np.ones((1, 1))
    for factor, jumps in tqdm(levels, "kernel", leave=False, unit=" levels", disable=not progress):
        small = size if factor == 1 else tuple(math.ceil(n / factor) | 1 for n in size)
        kernel = impulse(small) if kernel.size == 1 else _enlarged(kernel, small)
        level = scene.reduced(factor)
        data, valid = level.padded(small)
        sharp = data
        for jump in np.maximum(jumps, level.noise).tolist():
            # Only the margin is kept: an old cartoon's edges would hold the kernel where it is.
            sharp = cartoon(data, valid, kernel, np.where(valid, data, sharp), jump)
            kernel, sharp = _centred(fitted(kernel, sharp, data, valid, jump), sharp)
    return kernel


def _schedule(length: int) -> list[tuple[float, NDArray]]:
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
