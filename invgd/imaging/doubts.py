"""Checks on a deblurred sample, for a PSF that is not the true one."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.imaging.deblurring import Deblurring
from invgd.imaging.risks import Risks
from invgd.imaging.stages import Stages
from invgd.imaging.stopband import NOT_DEFECTS, StopBand
from invgd.noise.field import Repair
from invgd.operators import Blur

# Set on the seeded scenes of benchmarks/scenes.py, and on photographs given a wrong PSF.
# What the stop band must hold to refute the PSF, beside the contrast.
_AT_EDGES, _ON_DARK, _ANYWHERE = 0.08, 0.15, 0.3
# The same beside the detail at the PSF's scale: as it is, and if scaled up to all frequencies.
_OF_DETAIL, _BESIDE_DETAIL = 0.45, 3.0
_MOST_MISFIT, _NOTABLE_MISFIT = 4.0, 0.15  # In noise levels, and beside the contrast.
# A result rings if its total variation has grown by the first factor, while its slopes are spread
# more widely than the second times those of one that is half as sharp.
_RINGING = ((2.8, 0.997), (3.8, 0.975))

REFUTED = (
    "the image holds detail that this PSF would have removed, so it is not deblurred: check the "
    "PSF's size and direction, mask any defects, or give beta to deblur it anyway"
)
RINGING = (
    "deblurring would add ripples rather than sharper edges, so the image is not deblurred: "
    "the PSF is probably too wide; try a narrower one, or give beta to deblur it anyway"
)


def refutes_psf(band: StopBand, plan: Deblurring) -> bool:
    """Whether far more lies in the stop band than noise or a small error in the PSF would leave."""
    if not band.excess.any():
        return False
    contrast, sigma, excess = plan.statistics.contrast, plan.statistics.sigma, band.excess[0] ** 0.5
    detail = band.detail(np.ones(band.data.shape, bool), NOT_DEFECTS)
    # In a noisy image, less than this may be a defect, or noise that was measured too low.
    least = sigma and max(sigma, _AT_EDGES * contrast)
    if band.stopped > max(least, _OF_DETAIL * math.sqrt(max(detail**2 - sigma**2, 0))):
        return True
    if plan.is_dark:  # The bound keeps smaller errors from spreading.
        return band.stopped > (_ANYWHERE if band.is_even() else _ON_DARK) * contrast
    if excess > _BESIDE_DETAIL * detail and detail > 2 * sigma:
        return True
    if band.is_even():
        return band.stopped > _ANYWHERE * contrast
    return band.stopped > _AT_EDGES * contrast or excess > _ANYWHERE * contrast


def warn_of_misfit(plan: Deblurring, risks: Risks, sample: Repair) -> None:
    """If even a full solve leaves far more of the data than their noise."""
    variance, problem = risks.variance(), risks.problem
    limit = max(_MOST_MISFIT**2 * variance, (_NOTABLE_MISFIT * plan.statistics.contrast) ** 2)
    if risks.nearest(plan.beta).misfit < limit:
        return
    residual = problem.operator @ _solved(plan, sample).ravel() - problem.data.ravel()
    residual *= 1 if problem.weights is None else problem.weights.ravel()
    if (misfit := risks.mean(np.square(residual))) > limit:
        cause = "bounds" if plan.bounds is not None and not plan.keeps_flux else "the PSF"
        check.warn(
            f"the result misses the data by {math.sqrt(misfit / variance):.0f} times their noise: "
            f"check {cause}, and mask any defects"
        )


def rings(plan: Deblurring, risks: Risks, sample: Repair) -> bool:
    """Too wide a PSF fits the data well, but adds ripples where the right one steepens edges."""
    if not plan.can_ring:
        return False
    blur = Blur(risks.noise.shape, plan.psf[None, None], boundary="reflect")

    def slopes(model: NDArray) -> NDArray:
        axes = [axis for axis in plan.layout.axes if model.shape[axis] > 1]
        squares = sum(np.square(np.gradient(model, axis=axis)) for axis in axes)
        return np.sqrt(squares + np.zeros_like(model)).ravel()

    def growth(model: Any) -> float:
        return risks.mean(slopes(model)) / (risks.mean(slopes(blur @ model)) or math.inf)

    def spread(model: NDArray) -> float:
        each = slopes(model)
        return risks.mean(each) / (math.sqrt(risks.mean(each**2)) or 1)

    if growth(risks.models[0]) < 0.75 * _RINGING[0][0]:  # A neighbouring β's, at no cost.
        return False
    model = _solved(plan, sample)
    grown, sharpened = growth(model), spread(model) / spread((model + blur @ model) / 2)
    return any(grown > least and sharpened > most for least, most in _RINGING)


def _solved(plan: Deblurring, sample: Repair) -> NDArray:
    return plan.deblurred(*plan.problem(sample), plan.default_solver(), Stages())
