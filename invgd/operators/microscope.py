"""The PSFs of fluorescence microscopes, from Richards and Wolf's integrals over the aperture.

The light is unpolarised, and the sample has the immersion's index, so there is no aberration.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal, special

from invgd import _checks as check

_AIRY_RADIUS = 0.61  # In wavelengths over the numerical aperture.
_SAMPLES_PER_RADIUS = 8
_MOST_VALUES = 200_000_000  # In the finely sampled volume.

Size = float | Sequence[float]


def widefield(
    na: float, wavelength: float, index: float, voxel: Size, *, shape: Sequence[int] | None = None
) -> NDArray:
    """A wide-field microscope's PSF, summed over each pixel. It sums to one.

    Args:
        na: The objective's numerical aperture.
        wavelength: Of the emitted light, in the unit of `voxel`.
        index: The immersion's refractive index: 1 for air, 1.33 for water, 1.515 for oil.
        voxel: The size in the sample: one number or (y, x) for the plane of focus, (z, y, x) for
            a volume.
        shape: Odd sides. By default they hold six Airy radii, and five depths of focus each way.

    >>> widefield(1.4, 520, 1.515, (200, 65, 65)).shape
    (27, 43, 43)
    """
    return _on_voxels(na, wavelength, index, voxel, shape, lambda light, _: light(wavelength))


def confocal(
    na: float,
    wavelength: float,
    index: float,
    voxel: Size,
    pinhole: float = 1.0,
    *,
    excitation: float | None = None,
    shape: Sequence[int] | None = None,
) -> NDArray:
    """A confocal microscope's PSF: the excitation times the emission that passes the pinhole.

    Args:
        na: As for `widefield`.
        wavelength: As for `widefield`.
        index: As for `widefield`.
        voxel: As for `widefield`.
        pinhole: Its diameter in Airy units.
        excitation: The laser's wavelength; by default that of the emitted light.
        shape: As for `widefield`.
    """
    pinhole = check.positive("pinhole", pinhole)
    laser = wavelength if excitation is None else check.positive("excitation", excitation)

    def detected(light: Callable[[float], NDArray], radius: NDArray) -> NDArray:
        opening = (radius <= pinhole * _AIRY_RADIUS * wavelength / na).astype(float)
        passed = signal.fftconvolve(light(wavelength), opening[None], "same", axes=(1, 2))
        return light(laser) * passed.clip(0)

    return _on_voxels(na, wavelength, index, voxel, shape, detected)


def default_shape(na: float, wavelength: float, index: float, voxel: Size) -> tuple[int, ...]:
    """The sides that `widefield` and `confocal` take, once they have checked the optics."""
    na, index = check.positive("na", na), check.positive("index", index)
    wavelength, steps = check.positive("wavelength", wavelength), _checked_voxel(voxel)
    if na >= index:
        raise ValueError(f"na must be below the immersion's index, got {na} and {index}")
    airy = _AIRY_RADIUS * wavelength / na
    depth = wavelength / (index - math.sqrt(index**2 - na**2))
    if not airy / 50 < steps[-1] < 50 * airy or steps[0] > 1000 * depth:
        raise ValueError(
            f"voxel and wavelength must be in one unit, got {voxel} and {wavelength:g}"
        )
    reaches = (4.5 * depth, 6 * airy, 6 * airy)[-len(steps) :]
    return tuple(2 * math.ceil(r / step) + 1 for r, step in zip(reaches, steps, strict=True))


def _checked_voxel(voxel: Size) -> tuple[float, ...]:
    steps = list(voxel) if np.iterable(voxel) else [voxel] * 2
    if len(steps) not in (2, 3):
        raise ValueError(f"voxel must be a number, (y, x) or (z, y, x), got {voxel}")
    return tuple(check.positive("voxel", step) for step in steps)


def _on_voxels(
    na: float,
    wavelength: float,
    index: float,
    voxel: Size,
    shape: Sequence[int] | None,
    model: Callable[[Callable[[float], NDArray], NDArray], NDArray],
) -> NDArray:
    """Evaluate `model` on a finer grid within each plane, and sum it over the pixels."""
    usual, steps = default_shape(na, wavelength, index, voxel), _checked_voxel(voxel)
    sides = usual if shape is None else check.shape("shape", shape)
    if len(sides) != len(steps) or not all(side % 2 for side in sides):
        raise ValueError(f"shape must be {len(steps)} odd sides, got {shape}")
    planes, rows, columns = (1, *sides)[-3:]
    fine = math.ceil(_SAMPLES_PER_RADIUS * max(steps[-2:]) * na / (_AIRY_RADIUS * wavelength)) | 1
    if planes * rows * columns * fine**2 > _MOST_VALUES:
        raise ValueError(f"a PSF of shape {sides} is too large to compute: give a smaller shape")
    y, x = (
        (np.arange(fine * side) - fine * side // 2) * step / fine
        for side, step in zip((rows, columns), steps[-2:], strict=True)
    )
    radius, depths = np.hypot(y[:, None], x), (np.arange(planes) - planes // 2) * steps[0]

    def light(of: float) -> NDArray:
        radii = np.arange(0, radius.max() + of, of / na / 50)
        profiles = _intensity(na / index, 2 * np.pi * index / of, radii, depths)
        return np.array([np.interp(radius, radii, profile) for profile in profiles])

    kernel = model(light, radius).reshape(planes, rows, fine, columns, fine).sum(axis=(2, 4))
    return kernel.reshape(sides) / kernel.sum()


def _intensity(sine: float, wavenumber: float, radii: NDArray, depths: NDArray) -> NDArray:
    """At each depth and radius, for an aperture whose half angle has this sine."""
    widest = math.asin(sine)
    phase = wavenumber * (radii.max() * sine + np.abs(depths).max() * (1 - math.cos(widest)))
    nodes, weights = special.roots_legendre(24 + int(phase))
    angles = widest * (nodes + 1) / 2
    cos, sin = np.cos(angles), np.sin(angles)
    defocus = weights * np.sqrt(cos) * sin * np.exp(1j * wavenumber * np.outer(depths, cos))
    lateral = wavenumber * np.outer(sin, radii)
    fields = [
        (defocus * factor) @ special.jv(order, lateral)
        for order, factor in enumerate((1 + cos, math.sqrt(2) * sin, 1 - cos))
    ]
    return np.square(np.abs(fields)).sum(axis=0)
