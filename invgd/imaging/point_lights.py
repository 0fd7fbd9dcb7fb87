"""Checking a PSF against the stars or beads in an image, none of which can be narrower than it.

Too wide a smooth PSF fits them almost as well as the right one, by shrinking each to a pixel
several times too bright.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd import _checks as check
from invgd.imaging.deblurring import Deblurring
from invgd.noise.field import Repair
from invgd.operators import Blur

# Set on seeded fields of stars and beads.
# In noise levels: of a pixel, or of the mean over a PSF, which in a stack holds many.
_BRIGHT, _BRIGHT_IN_SUM = 15, 40
_MOST_LIGHTS = 20
_WINGS = 0.05  # Below this share of its peak a PSF is left out, as the ground would sway it.
_SLACK = 1.01
_PEAKED = 1.18  # For each axis. A disk or a trail is flatter, and shows its error as misfit.
_LEAST_WIDTH = 0.6  # In pixels: the standard deviation that the lights are to keep.
_SCALES = np.arange(0.98, 0.49, -0.02)


def fitted_to_lights(plan: Deblurring, sample: Repair) -> Deblurring:
    """The plan, with a narrower PSF if the sample's lights call for one."""
    if (scale := _fitting_scale(plan, plan.filled(sample))) == 1:
        return plan
    check.warn(
        f"the brightest lights are narrower than the PSF, so it was narrowed to {scale:.0%} of its "
        f"width (result.psf): check its size; noise='white' uses it as it is"
    )
    return replace(plan, psf=_narrowed(plan.psf, scale), is_narrowed=True)


def _fitting_scale(plan: Deblurring, values: NDArray) -> float:
    """The factor on the PSF's width that suits the lights; 1 unless they are narrower than it."""
    psf = plan.psf
    wide = np.where(psf > _WINGS * psf.max(), psf, 0)
    core = (wide / wide.max()) ** 4
    wide, core = wide / wide.sum(), core / core.sum()

    def peakedness(light: NDArray) -> float:
        return float(np.sum(light * core) / np.sum(light * wide))

    if peakedness(psf) < _PEAKED ** np.count_nonzero(np.array(plan.extent) > 1):
        return 1.0
    light = plan.statistics.centred(values) - plan.ground(values)
    broad, narrow = (
        Blur(light.shape, kernel[None, None], boundary="reflect").H @ light
        for kernel in (wide, core)
    )
    variance = plan.statistics.noise.relative_variance(values)
    level = plan.least_noise * plan.statistics.noise.plateau
    noise = level * np.sqrt(np.ones(light.shape) if variance is None else variance)
    is_bright = broad > min(_BRIGHT, _BRIGHT_IN_SUM * float(np.linalg.norm(wide))) * noise
    peaks = _brightest_peaks(broad, is_bright, plan.core)
    if not len(peaks):
        return 1.0
    found = float(np.median(narrow.flat[peaks] / broad.flat[peaks]))
    scatter = np.linalg.norm(core) * np.median(noise.flat[peaks] / broad.flat[peaks])
    if found < _SLACK * peakedness(psf) + 2 * scatter / math.sqrt(len(peaks)):
        return 1.0
    widths = _LEAST_WIDTH * (np.array(psf.shape) > 1)
    for scale in _SCALES.tolist():
        if peakedness(ndimage.gaussian_filter(_narrowed(psf, scale), widths)) >= found:
            return scale
    return 1.0  # No blur of this kind is so narrow: they are defects.


def _narrowed(psf: NDArray, scale: float) -> NDArray:
    """The kernel shrunk about its centre of mass."""
    centre = np.array(ndimage.center_of_mass(psf))
    kernel = ndimage.affine_transform(psf, np.eye(psf.ndim) / scale, centre * (1 - 1 / scale))
    return kernel.clip(0) / kernel.clip(0).sum()


def _brightest_peaks(light: NDArray, is_bright: NDArray, reach: tuple[int, ...]) -> NDArray:
    """The flat indices of local maxima that lie clear of the edges."""
    box = (1, 1, *(min(2 * n + 1, side) for n, side in zip(reach, light.shape[2:], strict=True)))
    highest = ndimage.maximum_filter(light, box, mode="constant", cval=np.inf)
    peaks = np.flatnonzero(is_bright & (light == highest))
    return peaks[np.argsort(light.flat[peaks])[-_MOST_LIGHTS:]]
