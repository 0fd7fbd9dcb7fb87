"""Choosing the bounds, the prior and β for deblurring on a sample, and checking them.

Too small a β buries a picture where too large a one only leaves it soft. So whatever the data hold
beyond the measured noise counts as noise too, and doubt is settled towards the larger β.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd import _checks as check
from invgd.imaging.darkness import dark_levels, photon_levels
from invgd.imaging.deblurring import VARIANCE_POWER, Deblurring
from invgd.imaging.risks import Risks, Search
from invgd.imaging.source import Source
from invgd.imaging.stages import Stages
from invgd.imaging.stopband import SAMPLE_SIZE, StopBand, tile_sides
from invgd.noise.field import Repair
from invgd.objective import Problem
from invgd.operators import Blur
from invgd.operators.psf_flaws import impulse
from invgd.sampling.layout import Pixels
from invgd.solvers.beta.risk import Fit
from invgd.solvers.beta.search import FEWEST_DATA, choose_beta, first_guess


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

# Set on blurred photographs, and on the seeded scenes of benchmarks/scenes.py.
_UNSEEN_DETAIL = 0.85  # The data barely see what the blur damps, so their best β is a little high.
_EXCESS_MARGIN = 2.0  # The stop band shows only the tail of an error's spectrum.
# A bound keeps noise out of the fit but not out of the image, so there β stays near its guess.
_LEAST_WITH_BOUNDS, _MOST_ON_DARK = 0.28, 5.0
_LEAST_NOISE_SHARE = 0.2  # In the stop band, of what was measured.
# Of the noise's variance. Less is the prior's usual share of the misfit; more is likely its too.
_LEAST_INFLATION, _MOST_INFLATION = 1.3, 3.0
_GROUND_BETA, _LEAST_GROUND_WEIGHT = 0.3, 0.02  # The first is in noise levels.
# Beside the contrast: stopped power that refutes the PSF, if it lies at edges and if it is even.
_REFUTES_AT_EDGES, _REFUTES = 0.07, 0.3
_LIT, _BRIGHT = 2, 30  # In noise levels: the least light that sets β, and the least that may not.
_MOST_MISFIT, _NOTABLE_MISFIT = 4.0, 0.15  # In noise levels, and beside the contrast.
_NOTABLE_NOISE = 0.01  # Beside the contrast. With less, a small β does no harm.


class Trial(NamedTuple):
    beta: float
    risk: float
    doubt: str | None = None


def completed(plan: Deblurring, source: Source, psf_error: PsfError) -> Deblurring:
    """The plan with its bounds, its prior, β and the weight of an empty ground chosen."""
    rule, plan = plan.beta, _with_bounds(plan, source)
    if not (plan.adapts or isinstance(rule, str)):
        return plan
    noise = plan.survey.noise
    sample = noise.repair(source.sample(tile_sides(plan.psf), SAMPLE_SIZE))
    sample = sample._replace(pixels=_away_from_highlights(plan, sample.pixels))
    band = _stop_band(plan, sample)
    if not source.is_trusting and rule == "auto" and _refutes_psf(band, plan):
        return _without_blur(plan)

    apart = plan.adapts and source.is_mostly_empty
    candidates = [plan, replace(plan, is_smooth=True)] if plan.adapts and band.is_smooth else [plan]
    if isinstance(rule, str) or len(candidates) > 1:
        error = None if source.is_trusting else psf_error
        trials = [_tried(each, sample, source, band, error) for each in candidates]
        trial, plan = min(zip(trials, candidates, strict=True), key=lambda pair: pair[0].risk)
        if rule == "auto" and trial.doubt:
            check.warn(trial.doubt)
        plan = replace(plan, beta=trial.beta if isinstance(rule, str) else rule)
    if not apart:
        return plan
    for_ground = _GROUND_BETA * plan.least_noise * noise.plateau
    return replace(
        plan, ground_weight=float(np.clip(plan.beta / for_ground, _LEAST_GROUND_WEIGHT, 1))
    )


def _with_bounds(plan: Deblurring, source: Source) -> Deblurring:
    noise, channels = plan.survey.noise, len(source.overview.values)
    dark = lowest = None
    is_blur = plan.psf.min() > -0.05 * plan.psf.max() and np.count_nonzero(plan.psf) > 1
    if is_blur and plan.method in ("auto", "nonlocal"):
        overview = noise.repair(source.overview).measured()
        sample = noise.repair(source.sample()).measured() if source.is_mostly_empty else overview
        dark = dark_levels(noise, overview, sample)
        # Bounds would stop a photograph's colours being mixed, for little gain.
        lowest = photon_levels(noise, sample) if dark is None and channels == 1 else dark
    ends, is_automatic = plan.bounds, isinstance(plan.bounds, str)
    if is_automatic:
        ends = None if lowest is None else (lowest, math.inf)
    plan = replace(plan, dark=dark, keeps_flux=is_automatic and dark is not None)
    if ends is None and dark is None:
        return replace(plan, bounds=None)
    # Such levels hold for each channel, so the channels cannot be mixed.
    survey = replace(plan.survey, colours=None, colour_weights=(1.0,) * channels)
    bounds = ends and tuple(np.broadcast_to(end, channels).astype(float) for end in ends)
    return replace(plan, bounds=bounds, survey=survey)


def _on_sample(plan: Deblurring, sample: Repair) -> Deblurring:
    """A boundary rule holds only for the whole image, and highlights have been left out."""
    is_whole = sample.pixels.values.shape[2:] == plan.layout.grid
    return replace(plan, boundary=plan.boundary if is_whole else "unknown", saturation=None)


def _stop_band(plan: Deblurring, sample: Repair) -> StopBand:
    survey, values = plan.survey, plan.filled(sample)
    data = survey.centred(values)
    if (valid := sample.measured().valid) is not None:
        # Gaps that were filled in any other way would look sharper than the blur allows.
        trial = replace(_on_sample(plan, sample), method="auto", regularizer=None)
        problem, start = trial.problem(sample)
        beta = _usual_beta(plan.least_noise, survey.contrast)
        model = _fit(trial, start)(problem._with(beta=beta), None)
        blurred = Blur(model.shape, plan.psf[None, None], boundary="reflect") @ survey.unrotated(
            model
        )
        data = np.where(valid, data, blurred[trial.window(data.shape)])
    return StopBand.of(data, survey.sigma * survey.noise.draw(values), plan.psf)


def _usual_beta(noise: float, contrast: float) -> float:
    """A fit to the best β for blurred photographs."""
    return 0.22 * noise**1.4 / contrast**0.4


def _refutes_psf(band: StopBand, plan: Deblurring) -> bool:
    if not band.excess.any():
        return False
    contrast = plan.survey.contrast
    if plan.is_dark or band.is_even():
        return band.stopped > _REFUTES * contrast
    return (
        band.stopped > _REFUTES_AT_EDGES * contrast or band.excess[0] > (_REFUTES * contrast) ** 2
    )


def _without_blur(plan: Deblurring) -> Deblurring:
    check.warn(
        "the image holds detail that this PSF would have removed, so it is only denoised: check "
        "the PSF's size and direction, mask any defects, or give beta to deblur it anyway"
    )
    return replace(plan, psf=impulse(plan.psf.shape), beta=0.15 * plan.survey.sigma)


def _tried(
    plan: Deblurring, sample: Repair, source: Source, band: StopBand, psf_error: PsfError | None
) -> Trial:
    plan = _on_sample(plan, sample)
    problem, start = plan.problem(sample)
    values, field, fit = plan.filled(sample), plan.survey.noise, _fit(plan, start)
    known = plan.regions(sample, source, apart=plan.adapts)[0][0]
    region = np.broadcast_to(True if known is None else known, values.shape)

    if plan.is_dark:
        region, lights = _ordinary_lights(plan, values, region)
    noise, level, contrast = _errors(plan, values, region, band, psf_error)
    guess = _usual_beta(level, contrast)
    search = Search(guess, 1.8, guess / 30, 100 * guess)
    if plan.regularizer is not None:
        guess = first_guess(problem._with(sigma=level), start.ravel()) / 3
        search = Search(guess, 2.0, 1e-8 * guess, 1e6 * guess)
    if problem._count < FEWEST_DATA:
        return Trial(guess, 0.0)
    if field.is_rough:
        limits = {"ratio": search.ratio, "lowest": search.lowest, "highest": search.highest}
        rule = plan.beta if isinstance(plan.beta, str) else "auto"
        return Trial(choose_beta(problem._with(beta=rule), fit, guess, **limits)[0], 0.0)

    margins, variance = plan.margins(values.shape), plan.variance(values)
    weights = region if variance is None else region * variance**-VARIANCE_POWER
    if plan.is_dark:
        weights = weights * lights
    risks = Risks(
        problem, fit, plan.as_data(problem, np.pad(noise, margins)), [np.pad(weights, margins)]
    )
    if plan.beta == "discrepancy":
        sensor = plan.as_data(problem, np.pad(plan.least_noise * field.draw(values), margins))
        return Trial(Risks(problem, fit, sensor, [None]).matching_misfit(search), 0.0)
    trial = _with_least_risk(plan, risks, search, band)
    return trial._replace(doubt=trial.doubt or _doubt_of_fit(plan, risks, trial.beta, start))


def _doubt_of_fit(plan: Deblurring, risks: Risks, beta: float, start: NDArray) -> str | None:
    """A warning if even a full solve leaves far more of the data than their noise."""
    limit = max(_MOST_MISFIT**2 * risks.variance(), (_NOTABLE_MISFIT * plan.survey.contrast) ** 2)
    if risks.nearest(beta).misfit < limit:
        return None
    problem = risks.trials.problem._with(beta=beta)
    model = plan.deblurred(problem, start, plan.own_solver(), Stages())
    misfit = risks.mean(np.square(problem.operator @ model.ravel() - problem.data.ravel()))
    if misfit < limit:
        return None
    cause = "bounds" if plan.bounds is not None and not plan.keeps_flux else "the PSF"
    return (
        f"the result misses the data by {math.sqrt(misfit / risks.variance()):.0f} times their "
        f"noise, and β was raised for that: check {cause}, and mask any defects"
    )


def _ordinary_lights(plan: Deblurring, values: NDArray, region: NDArray) -> tuple[NDArray, NDArray]:
    """The lit part of a region, and weights that vanish round lights that outshine all others."""
    work, space = plan.survey.centred(values), values.ndim - 2
    light = ndimage.uniform_filter(work, (1, 1, *[3] * space))
    light = ndimage.maximum_filter(light, (1, 1, *(2 * reach + 1 for reach in plan.core)))
    light -= plan.survey.centred(plan.dark).reshape(-1, 1, *[1] * space)
    lit = region & (light > _LIT * plan.least_noise * plan.survey.noise.plateau**0.7)
    region = lit if np.count_nonzero(lit) > 10 * FEWEST_DATA else region
    bright = max(_BRIGHT * plan.least_noise, 3 * float(np.quantile(light[region], 0.75)))
    return region, 1 / (1 + (light / bright) ** 4)


def _errors(
    plan: Deblurring, values: NDArray, region: NDArray, band: StopBand, psf_error: PsfError | None
) -> tuple[NDArray, float, float]:
    """A draw of all the error in the data, its level at low frequencies, and the contrast."""
    survey = plan.survey
    sensor, contrast = survey.sigma * survey.noise.plateau, survey.contrast
    noise = survey.sigma * survey.noise.draw(values)
    if plan.is_dark:  # The noise where the light is.
        sensor = float(noise[region].std()) * survey.noise.plateau
    least, excess = 2e-3 * contrast, _EXCESS_MARGIN * band.excess
    if psf_error is not None:
        # Round a bright light the bound holds the error in check, so the others set its level.
        error = psf_error.share * band.detail(region, _ORDINARY_LIGHTS if plan.is_dark else 1.0)
        if plan.is_dark:
            contrast = float(survey.centred(values[region]).std()) or contrast
            excess = excess * (excess.any() and band.is_even(region))
        error = min(error, max(psf_error.most * sensor, _LEAST_ERROR_SHARE * error))
        least = max(error, psf_error.least * sensor, 1e-4 * contrast)
    added = np.maximum(excess, least**2 - sensor**2)
    if added.any():
        noise = noise + band.draw(added)
    return noise, math.sqrt(sensor**2 + added[0]), contrast


def _with_least_risk(plan: Deblurring, risks: Risks, search: Search, band: StopBand) -> Trial:
    variance, inflation = risks.variance(), 1.0
    beta = risks.best(search)
    for _ in range(2):  # Of true noise, what is not fitted is removed. Any more is noise too.
        score = risks.nearest(beta)
        implied = score.misfit / max(variance - score.fitted, 0.05 * variance)
        if implied < _LEAST_INFLATION * inflation:
            break
        inflation = min(implied, _MOST_INFLATION)
        beta = risks.best(search, inflation=inflation)
    score = risks.nearest(beta)
    if band.is_smooth or plan.is_dark:  # There the risk is flat over a wide range.
        furthest = min(beta * search.ratio ** (4 if band.is_smooth else 1), search.highest)
        beta = risks.largest_as_good(beta, search, inflation, furthest)
    beta *= 1 if plan.is_dark else _UNSEEN_DETAIL
    if plan.regularizer is None:
        # Noise that the model does not describe, such as JPEG's, makes the estimate unsafe.
        is_misjudged = inflation == _MOST_INFLATION or band.noise_share < _LEAST_NOISE_SHARE
        least = 1.0 if is_misjudged and not plan.is_dark else _LEAST_WITH_BOUNDS * bool(plan.bounds)
        most = _MOST_ON_DARK if plan.is_dark else math.inf
        beta = float(np.clip(beta / search.guess, least, most)) * search.guess
    is_noisy = plan.survey.sigma > _NOTABLE_NOISE * plan.survey.contrast
    if beta < 2 * search.lowest and score.fitted > 0.8 * variance and is_noisy:
        doubt = (
            "β ran to the lower limit of its search, so a cautious one is used: the noise may be "
            "stronger than σ says; give sigma or beta"
        )
        return Trial(search.guess, score.risk(), doubt)
    return Trial(beta, score.risk())


def _fit(plan: Deblurring, start: NDArray) -> Fit:
    def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
        # Each trial would gain on the last merely by going on from it, unless that had settled.
        # Small lights never do, and the margins of a volume take long.
        nearby = None if plan.is_dark else nearby
        first, later = (45, 10) if len(plan.layout.grid) == 3 and not plan.is_dark else (14, 7)
        solver = replace(plan.own_solver(), tol=0, max_iter=first if nearby is None else later)
        return plan.deblurred(trial, start if nearby is None else nearby, solver, Stages())

    return fit


def _away_from_highlights(plan: Deblurring, sample: Pixels) -> Pixels:
    """The light behind a highlight takes many steps to find, and would swamp a short trial."""
    if (level := plan.saturation_level(sample)) is None:
        return sample
    clipped = (plan.survey.centred(sample.values) >= level).any(axis=0, keepdims=True)
    known = np.ones(sample.values.shape, bool) if sample.valid is None else sample.valid
    clear = known & ~ndimage.maximum_filter(clipped, (1, 1, *plan.extent))
    if clear.sum() < known.sum() / 4:
        clear = known & ~clipped
    return Pixels(sample.values, clear) if clear.any() else sample
