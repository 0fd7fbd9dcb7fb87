"""The usual flaws of a measured PSF: a background level, and lying off centre."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_MAD_TO_SIGMA = 1.4826
_SMALLEST_SIDE = 7


@dataclass(frozen=True)
class Background:
    level: float
    noise: float


def flaws(kernel: NDArray) -> list[str]:
    """What is wrong with the kernel, in words."""
    found = []
    if background := _background(kernel):
        share = background.level * kernel.size / kernel.sum()
        found.append(f"has a background level of {background.level:.3g} ({share:.0%} of its sum)")
    if (offset := _offset(_without_background(kernel))).any():
        steps = ", ".join(f"{step:+d}" for step in offset)
        found.append(f"is off centre by ({steps}) pixels, which shifts the result")
    return found


def repaired(kernel: NDArray) -> NDArray:
    """Without its background, and padded so that its centre of mass is at `size // 2`."""
    kernel = _without_background(kernel)
    if not _offset(kernel).any():
        return kernel
    kernel = kernel[tuple(slice(i.min(), i.max() + 1) for i in np.nonzero(kernel))]
    before = np.rint(_centre_of_mass(kernel)).astype(int)
    after = np.array(kernel.shape) - 1 - before
    reach = np.maximum(before, after)
    return np.pad(kernel, np.column_stack([reach - before, reach - after]))


def is_inverted(kernel: NDArray) -> bool:
    """Whether it is drawn dark on a white ground."""
    if min(kernel.shape) < _SMALLEST_SIDE or kernel.min() < 0:
        return False
    return bool(np.median(_rim(kernel)) > 0.9 * kernel.max() > 2 * kernel.min())


def _background(kernel: NDArray) -> Background | None:
    """The level at the rim, if it is flat there: a kernel that is only cut off still slopes."""
    kernel = kernel.squeeze()
    if kernel.ndim == 0 or min(kernel.shape) < _SMALLEST_SIDE or not _is_blur(kernel):
        return None
    rim, inner_rim = _rim(kernel), _rim(kernel[(slice(1, -1),) * kernel.ndim])
    level = float(np.median(rim))
    noise = _MAD_TO_SIGMA * float(np.median(np.abs(rim - level)))
    slope = abs(np.median(inner_rim) - level)
    is_flat = slope <= 0.05 * abs(level) + 4 * noise / np.sqrt(rim.size)
    matters = abs(level) * kernel.size > 0.02 * kernel.sum()
    stands_out = kernel.max() - level > max(10 * noise, 0.2 * level)
    return Background(level, noise) if is_flat and matters and stands_out else None


def _without_background(kernel: NDArray) -> NDArray:
    if (background := _background(kernel)) is None:
        return kernel
    # Clipping at zero would keep the upper half of the noise as a new background.
    signal = kernel - background.level
    return np.where(signal > 3 * background.noise, signal, 0)


def _offset(kernel: NDArray) -> NDArray:
    """From the centre to the centre of mass in whole pixels, ignoring less than one."""
    if not _is_blur(kernel):
        return np.zeros(kernel.ndim, int)
    offset = _centre_of_mass(kernel) - np.array(kernel.shape) // 2
    return np.where(np.abs(offset) > 0.999, np.rint(offset), 0).astype(int)


def _centre_of_mass(kernel: NDArray) -> NDArray:
    mass = kernel.clip(min=0)
    positions = np.ix_(*map(np.arange, mass.shape))
    return np.array([(mass * position).sum() for position in positions]) / mass.sum()


def _is_blur(kernel: NDArray) -> bool:
    """Derivative filters have neither a background nor a centre of mass."""
    return bool(kernel.sum() > 0.1 * np.abs(kernel).sum())


def _rim(kernel: NDArray) -> NDArray:
    on_rim = np.ones(kernel.shape, bool)
    on_rim[(slice(1, -1),) * kernel.ndim] = False
    return kernel[on_rim]
