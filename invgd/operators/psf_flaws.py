"""The usual flaws of a PSF: a background level, and a centre that is not at `size // 2`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd import _checks as check

_MAD_TO_SIGMA = 1.4826
_SMALLEST_SIDE = 7


@dataclass(frozen=True)
class Background:
    level: float
    noise: float


def flaws(kernel: NDArray) -> list[str]:
    """What `repaired` would correct, in words."""
    kernel, found = _mended(kernel)
    return [*found, *_shifts(kernel)]


def mended(kernel: NDArray, name: str, *, is_measured: bool = False) -> NDArray:
    """The kernel without the flaws that would ruin a result, and with a warning of any flaw.

    Lying off centre only shifts the result. It counts as a flaw if the kernel `is_measured` or
    symmetric, since the centre of a computed one may be meant.
    """
    if is_inverted(kernel):
        check.warn(f"{name} looks dark on white; it should be bright on black")
        return kernel
    kernel, found = _mended(kernel)
    if found:
        check.warn(
            f"{name} {' and '.join(found)}; that was corrected, "
            "and --no-psf-check (check_psf=False in Python) uses it as it is"
        )
    if (is_measured or _is_symmetric(kernel)) and (shifts := _shifts(kernel)):
        check.warn(
            f"{name} {shifts[0]}; correct that with --fix-psf (read_psf's fix=True in Python)"
        )
    elif _is_between_pixels(kernel):
        check.warn(
            f"{name} has an even side and its middle between two pixels, but is centred at "
            f"size // 2: the result moves by half a pixel. Use an odd size"
        )
    return kernel


def impulse(size: tuple[int, ...]) -> NDArray:
    """The kernel that blurs nothing."""
    kernel = np.zeros(size)
    kernel[tuple(side // 2 for side in size)] = 1
    return kernel


def repaired(kernel: NDArray) -> NDArray:
    """Without its background, and padded so that its centre of mass is at `size // 2`."""
    kernel = _mended(kernel)[0]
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


def _mended(kernel: NDArray) -> tuple[NDArray, list[str]]:
    found = []
    if axes := _wrapped_axes(kernel):
        kernel = np.fft.fftshift(kernel, axes)
        found.append("has its centre in the corner, as for an FFT")
    if background := _background(kernel):
        share = background.level * kernel.size / kernel.sum()
        found.append(f"has a background level of {background.level:.3g} ({share:.0%} of its sum)")
        # Clipping at zero would keep the upper half of the noise as a new background.
        signal = kernel - background.level
        kernel = np.where(signal > 3 * background.noise, signal, 0)
    return kernel, found


def _shifts(kernel: NDArray) -> list[str]:
    if not (offset := _offset(kernel)).any():
        return []
    steps = ", ".join(f"{step:+d}" for step in offset)
    return [f"is off centre by ({steps}) pixels, which shifts the result"]


def _wrapped_axes(kernel: NDArray) -> list[int]:
    """Those along which the light lies at both ends and not between, if that holds for all."""
    if not _is_blur(kernel):
        return []
    light, axes = kernel - max(kernel.min(), 0), []
    for axis, side in enumerate(kernel.shape):
        profile = np.moveaxis(light, axis, 0).reshape(side, -1).max(axis=1)
        ends = min(profile[0], profile[-1])
        if side >= 5 and profile[side // 2] < 0.2 * ends and profile[0] > 0.5 * profile.max():
            axes.append(axis)
        elif side >= 5:
            return []
    # Two ghosts at the ends of an array are no wrapped spot, which falls away from the corner.
    corner = light[tuple(slice(2) if axis in axes else slice(None) for axis in range(light.ndim))]
    return axes if np.count_nonzero(corner > 0.02 * light.max()) > 1 else []


def _is_symmetric(kernel: NDArray) -> bool:
    """About its own centre of mass."""
    if not _is_blur(kernel):
        return False
    turn = 2 * _centre_of_mass(kernel) - (np.array(kernel.shape) - 1)
    turned = ndimage.shift(np.flip(kernel), turn, order=1, mode="grid-constant")
    return bool(np.abs(turned - kernel).sum() < 0.3 * np.abs(kernel).sum())


def _is_between_pixels(kernel: NDArray) -> bool:
    if not _is_blur(kernel):
        return False
    offset = _centre_of_mass(kernel) - np.array(kernel.shape) // 2
    is_even = np.array(kernel.shape) % 2 == 0
    return bool(np.any(is_even & (np.abs(offset + 0.5) < 0.15))) and _is_symmetric(kernel)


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
    if not is_flat and min(kernel.shape) >= _SMALLEST_SIDE + 4:
        # A tail that dies away quickly has little left to fall.
        steeper = np.median(_rim(kernel[(slice(2, -2),) * kernel.ndim]) - np.median(inner_rim))
        is_flat = slope < 0.3 * steeper and slope**2 / (steeper - slope) < 0.04 * level
    matters = abs(level) * kernel.size > 0.02 * kernel.sum()
    stands_out = kernel.max() - level > max(10 * noise, 0.2 * level)
    return Background(level, noise) if is_flat and matters and stands_out else None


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
