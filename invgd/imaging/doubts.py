"""Checks on a deblurred sample, for a PSF or a noise level that is not the true one."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.imaging.deblurring import Deblurring
from invgd.imaging.risks import Risks, Search
from invgd.imaging.stages import Stages
from invgd.imaging.stopband import StopBand
from invgd.operators import Blur

# Set on the seeded scenes of benchmarks/scenes.py, and on photographs given a wrong PSF.
# Beside the contrast: power in the stop band that refutes the PSF, at edges and anywhere.
_REFUTES_AT_EDGES, _REFUTES = 0.07, 0.3
_REFUTES_BESIDE_DETAIL = 3.0
_MOST_MISFIT, _NOTABLE_MISFIT = 4.0, 0.15  # In noise levels, and beside the contrast.
_NOTABLE_NOISE = 0.01  # Beside the contrast. With less, a small β does no harm.
# A result rings if its total variation has grown by the first factor, while its slopes are spread
# more widely than the second times those of one that is half as sharp.
_RINGING = ((2.8, 0.997), (3.8, 0.975))

REFUTED = (
    "the image holds detail that this PSF would have removed, so it is not deblurred: check the "
    "PSF's size and direction, mask any defects, or give beta to deblur it anyway"
)
CAPPED = (
    "β ran to the most that is allowed, since the noise seems as strong as the picture: fine "
    "detail such as print may have passed for correlated noise; give noise='white', or beta"
)


class Doubt(NamedTuple):
    """A safer β, or `None` if no β is safe, and why."""

    beta: float | None
    message: str


def refutes_psf(band: StopBand, plan: Deblurring) -> bool:
    """Whether far more lies in the stop band than noise or a small error in the PSF would leave."""
    if not band.excess.any():
        return False
    contrast, excess = plan.statistics.contrast, math.sqrt(band.excess[0])
    if plan.is_dark:  # The bound keeps such errors from spreading.
        return band.stopped > _REFUTES * contrast
    detail = band.detail(np.ones(band.data.shape, bool))
    if excess > _REFUTES_BESIDE_DETAIL * detail and detail > 2 * plan.statistics.sigma:
        return True
    if band.is_even():
        return band.stopped > _REFUTES * contrast
    return band.stopped > _REFUTES_AT_EDGES * contrast or excess > _REFUTES * contrast


def doubt_of(
    plan: Deblurring, risks: Risks, search: Search, beta: float, start: NDArray
) -> Doubt | None:
    """What is wrong with the result at the chosen β, if anything."""
    return (
        _at_limit(plan, risks, search)
        or _misfit(plan, risks, beta, start)
        or _ringing(plan, risks, beta, start)
    )


def _at_limit(plan: Deblurring, risks: Risks, search: Search) -> Doubt | None:
    beta = risks.best(search)
    fits_noise = risks.nearest(beta).fitted > 0.8 * risks.variance()
    is_noisy = plan.statistics.sigma > _NOTABLE_NOISE * plan.statistics.contrast
    if not (beta < 2 * search.lowest and fits_noise and is_noisy):
        return None
    return Doubt(
        search.guess,
        "β ran to the lower limit of its search, so a cautious one is used: the noise may be "
        "stronger than σ says; give sigma or beta",
    )


def _misfit(plan: Deblurring, risks: Risks, beta: float, start: NDArray) -> Doubt | None:
    """Whether even a full solve leaves far more of the data than their noise."""
    limit = max(
        _MOST_MISFIT**2 * risks.variance(), (_NOTABLE_MISFIT * plan.statistics.contrast) ** 2
    )
    if risks.nearest(beta).misfit < limit:
        return None
    problem = risks.trials.problem.replace(beta=beta)
    model = plan.deblurred(problem, start, plan.default_solver(), Stages())
    misfit = risks.mean(np.square(problem.operator @ model.ravel() - problem.data.ravel()))
    if misfit < limit:
        return None
    cause = "bounds" if plan.bounds is not None and not plan.keeps_flux else "the PSF"
    return Doubt(
        beta,
        f"the result misses the data by {math.sqrt(misfit / risks.variance()):.0f} times their "
        f"noise, and β was raised for that: check {cause}, and mask any defects",
    )


def _ringing(plan: Deblurring, risks: Risks, beta: float, start: NDArray) -> Doubt | None:
    """Too wide a PSF fits the data well, but adds ripples where the right one steepens edges."""
    if not plan.can_ring:
        return None
    blur = Blur(start.shape, plan.psf[None, None], boundary="reflect")

    def slopes(model: NDArray) -> NDArray:
        axes = [axis for axis in plan.layout.axes if model.shape[axis] > 1]
        squares = sum(np.square(np.gradient(model, axis=axis)) for axis in axes)
        return np.sqrt(squares + np.zeros_like(model)).ravel()

    def growth(model: NDArray) -> float:
        return risks.mean(slopes(model)) / (risks.mean(slopes(blur @ model)) or math.inf)

    def spread(model: NDArray) -> float:
        each = slopes(model)
        return risks.mean(each) / (math.sqrt(risks.mean(each**2)) or 1)

    if growth(risks.trials.latest) < 0.75 * _RINGING[0][0]:  # A neighbouring β's, at no cost.
        return None
    model = plan.deblurred(
        risks.trials.problem.replace(beta=beta), start, plan.default_solver(), Stages()
    )
    grown, sharpened = growth(model), spread(model) / spread((model + blur @ model) / 2)
    if not any(grown > least and sharpened > most for least, most in _RINGING):
        return None
    return Doubt(
        None,
        "deblurring would add ripples rather than sharper edges, so the image is not deblurred: "
        "the PSF is probably too wide; try a narrower one, or give beta to deblur it anyway",
    )
