"""The errors that rounding and JPEG compression leave in an image.

Both flatten calm areas, where noise is measured, so that it reads as almost none. A denoiser can do
little about them, but deblurring would amplify them until they bury the picture.
"""

import math

import numpy as np

from invgd.noise.field import Field
from invgd.noise.patches import frequencies
from invgd.noise.spectrum import Spectrum
from invgd.sampling.layout import Pixels

_DRAWING_LEVELS = 16
_VALUES = 10_000  # Enough to meet two adjacent levels.
_JPEG_CUT_OFF = 0.7  # JPEG keeps little error above this share of the highest frequency.
_BLOCKY = 1.12
# Measured on blurred photographs at JPEG qualities from 50 to 95: the error for each unit of
# excess jump.
_ERROR_PER_JUMP = 0.37


def _step_between_levels(sample: Pixels) -> float:
    """The step that the values were rounded to; zero for a drawing with only a few."""
    values = sample.known().ravel()
    levels = np.unique(values[:: max(values.size // _VALUES, 1) | 1])
    return float(np.diff(levels).min()) if len(levels) > _DRAWING_LEVELS else 0.0


def with_storage_error(field: Field, sample: Pixels) -> Field:
    """The measured noise, raised if it is so low that storage may have hidden more."""
    step = _step_between_levels(sample)
    if field.sigma >= 2 * step:
        return field
    error, rounding = _compression_error(sample), step / math.sqrt(12)
    if error > max(rounding, field.sigma):
        radii = np.linalg.norm(frequencies((16, 16)), axis=0).reshape(1, 16, 16)
        power = np.exp(-((radii / _JPEG_CUT_OFF) ** 2))
        return Field(error, spectrum=Spectrum(np.eye(1), power / power.mean()), rule=field.rule)
    is_low = field.sigma < rounding
    return Field(rounding, rule=field.rule, is_rough=field.is_rough) if is_low else field


def _compression_error(sample: Pixels) -> float:
    """JPEG's error, from the jumps that it leaves at every eighth row and column; else zero."""
    values, valid = sample
    if values.ndim != 4 or min(values.shape[2:]) < 35:
        return 0.0
    known = np.where(True if valid is None else valid, values.astype(float), np.nan)
    excesses = []
    for lines in (known, known.swapaxes(2, 3)):
        jumps = np.abs(np.diff(lines, 3, axis=2))  # Third differences, which shading leaves alone.
        by_phase = [jumps[:, :, phase::8] for phase in range(8)]
        means = np.array([np.nansum(each) / max(np.isfinite(each).sum(), 1) for each in by_phase])
        if means.max() <= _BLOCKY * np.median(means):
            return 0.0
        excesses.append(math.sqrt(means.max() ** 2 - means.min() ** 2))
    error = _ERROR_PER_JUMP * float(np.mean(excesses))
    return error if error < 0.25 * np.nanstd(known) else 0.0  # Any stronger, it is the picture.
