"""What a trial of deblurring counts as error in the data, and where it is judged."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging.deblurring import LEAST_NOISE, Deblurring
from invgd.imaging.stopband import StopBand
from invgd.solvers.beta.choice import FEWEST_DATA


class PsfError(NamedTuple):
    """The error that a PSF is taken to leave in the data."""

    share: float  # Of the data's detail at the PSF's scale.
    least: float  # In noise levels.
    most: float  # The same. Data with far less noise are no camera's, and their PSF may be exact.


# The first was set on the captured shakes, the second on kernels estimated from those and from
# synthetic ones.
MEASURED_PSF_ERROR, ESTIMATED_PSF_ERROR = PsfError(0.17, 0, 4.5), PsfError(0.3, 1.7, 6.5)
_LEAST_ERROR_SHARE = 0.08  # What is left of it for data with no noise.
_ORDINARY_LIGHTS = 0.9  # The share of an image on a dark ground that sets it.

# Set on the seeded scenes of benchmarks/scenes.py.
_EXCESS_MARGIN = 2.0  # The stop band shows only the tail of an error's spectrum.
_EXTENDED = 0.2  # The share of such light that blurring again would remove.
_LIT = 2  # In noise levels: the least light that sets β.


def lit_part(plan: Deblurring, values: NDArray, region: NDArray) -> NDArray:
    """Of a region on a dark ground."""
    work, space = plan.statistics.centred(values), values.ndim - 2
    light = ndimage.uniform_filter(work, (1, 1, *[3] * space))
    light = ndimage.maximum_filter(light, (1, 1, *(2 * reach + 1 for reach in plan.core)))
    light -= plan.ground(light)
    lit = region & (light > _LIT * plan.least_noise * plan.statistics.noise.plateau**0.7)
    return lit if np.count_nonzero(lit) > 10 * FEWEST_DATA else region


def is_extended(plan: Deblurring, band: StopBand, region: NDArray) -> bool:
    """Whether the light on a dark ground is much wider than the PSF, so that blur takes little."""
    dark = plan.ground(band.data)
    return band.detail(region) < _EXTENDED * math.sqrt(np.square(band.data - dark)[region].mean())


def drawn_errors(
    plan: Deblurring, values: NDArray, region: NDArray, band: StopBand, psf_error: PsfError | None
) -> tuple[NDArray, float, float]:
    """A draw of all the error in the data, its level at low frequencies, and the contrast."""
    statistics = plan.statistics
    sensor, contrast = statistics.sigma * statistics.noise.plateau, statistics.contrast
    noise = statistics.sigma * statistics.noise.draw(values)
    least, excess = LEAST_NOISE * contrast, _EXCESS_MARGIN * band.excess * (psf_error is not None)
    if psf_error is not None:
        # Round a bright light the bound holds the error in check, so the others set its level.
        error = psf_error.share * band.detail(region, _ORDINARY_LIGHTS if plan.is_dark else 1.0)
        if plan.is_dark:
            contrast = float(statistics.centred(values[region]).std()) or contrast
            excess = excess * (excess.any() and band.is_even(region))
        error = min(error, max(psf_error.most * sensor, _LEAST_ERROR_SHARE * error))
        least = max(error, psf_error.least * sensor, 1e-4 * contrast)
    if excess.any() and band.draw(excess).std() > statistics.contrast:
        # No noise outweighs the data. It is the scene, in a microscope's cone of lost frequencies.
        excess = np.minimum(excess, np.median(excess))
    added = np.maximum(excess, least**2 - sensor**2)
    if added.any():
        noise = noise + band.draw(added)
    return noise, math.sqrt(sensor**2 + added[0]), contrast
