"""Choosing the bounds, the prior and β for deblurring on a sample."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd import _checks as check
from invgd.imaging import doubts, photons
from invgd.imaging.best import Refinement
from invgd.imaging.darkness import dark_levels
from invgd.imaging.deblurring import Deblurring
from invgd.imaging.deblurring_errors import PsfError, drawn_errors, is_extended, lit_part
from invgd.imaging.point_lights import fitted_to_lights
from invgd.imaging.risks import Refit, Risks, Search
from invgd.imaging.source import Source
from invgd.imaging.stages import Stages
from invgd.imaging.stopband import SAMPLE_SIZE, StopBand, tile_sides
from invgd.imaging.walks import guessed_beta, walked_beta
from invgd.noise.field import Repair
from invgd.objective import Problem
from invgd.operators import Blur
from invgd.operators.psf_flaws import impulse
from invgd.sampling.layout import Pixels

# Set on blurred photographs, and on the seeded scenes of benchmarks/scenes.py.
_USUAL_BETA, _USUAL_POWER = 0.22, 0.4  # The best β is about 0.22·σ·(σ / contrast)^0.4.
# The search's factor, and its reach. Far below the usual β, it is the estimate that has failed.
_STEP, _STEPS_DOWN, _STEPS_UP = 1.8, 2, 8
_SHORT_TRIAL, _VOLUME_TRIAL = (14, 7), (45, 10)  # Steps for the first β, and for each later one.
_UNSEEN_DETAIL = 0.85  # The data barely see what the blur damps, so their best β is a little high.
_FEWEST_TO_TRY = 100  # With fewer data, the guess is better than an estimate of the risk.
_GROUND_BETA, _LEAST_GROUND_WEIGHT = 0.3, 0.02  # The first is in noise levels.

# For method="best", set on other photographs and on the captured shakes: the denoiser's β beside
# the error's variance, and the share of the default's result that is kept. They are for white
# noise, for other errors, and for lights on a dark ground.
_FOR_NOISE, _FOR_ERRORS, _ON_DARK = (0.67, 0.15), (1.35, 0.45), (1.0, 0.4)


class Trial(NamedTuple):
    """A plan with the β that Stein's estimate favours."""

    plan: Deblurring
    level: float  # Of all the error in the data.
    risks: Risks | None = None  # `None` if the data are too few for that estimate.
    search: Search | None = None

    @property
    def risk(self) -> float:
        return self.risks.nearest(self.plan.beta / _UNSEEN_DETAIL).risk() if self.risks else 0.0


def completed(plan: Deblurring, source: Source, psf_error: PsfError) -> Deblurring:
    """The plan with its bounds, its prior, β and the weight of an empty ground chosen."""
    rule, plan = plan.beta, _with_bounds(plan, source)
    if not (plan.adapts or isinstance(rule, str) or plan.method == "best"):
        return plan
    sample = plan.statistics.noise.repair(source.sample(tile_sides(plan.psf), SAMPLE_SIZE))
    plan = fitted_to_lights(plan, sample) if plan.is_dark and plan.adapts else plan
    if (counting := photons.in_counts(plan, sample.pixels)) is None:
        sample = sample._replace(pixels=_away_from_highlights(plan, sample.pixels))
    band, is_checked = _stop_band(plan, sample), rule == "auto" and not source.is_trusting
    if is_checked and doubts.refutes_psf(band, plan):
        return _without_blur(plan, doubts.REFUTED)
    if counting is not None:
        return replace(counting, beta=photons.chosen_beta(_on_sample(counting, sample), sample))

    priors = [plan, replace(plan, is_smooth=True)] if plan.adapts and band.is_smooth else [plan]
    if isinstance(rule, str) or len(priors) > 1 or plan.method == "best":
        error = None if source.is_trusting or plan.is_sharp else psf_error
        trials = (_tried(each, sample, source, band, error) for each in priors)
        trial = min(trials, key=lambda each: each.risk)
        if is_checked and trial.risks:
            on_sample = _on_sample(trial.plan, sample)
            if doubts.rings(on_sample, trial.risks, sample):
                return _without_blur(plan, doubts.RINGING)
            doubts.warn_of_misfit(on_sample, trial.risks, sample)
        beta = trial.plan.beta if isinstance(rule, str) else rule
        if rule == "discrepancy" and trial.risks and trial.search:
            beta = _matching_misfit(_on_sample(trial.plan, sample), sample, trial.search)
        plan = replace(trial.plan, beta=beta, refinement=_refinement(trial, beta, band))
    return _with_ground_weight(plan) if plan.adapts and source.is_mostly_empty else plan


def _tried(
    plan: Deblurring, sample: Repair, source: Source, band: StopBand, psf_error: PsfError | None
) -> Trial:
    local = _on_sample(plan, sample)
    (problem, start), values = local.problem(sample), local.filled(sample)
    known = local.regions(sample, source, apart=plan.adapts)[0][0]
    region = np.broadcast_to(True if known is None else known, values.shape)
    region = lit_part(local, values, region) if plan.is_dark else region
    noise, level, contrast = drawn_errors(local, values, region, band, psf_error)

    guess = _usual_beta(level, contrast)
    search = Search(guess, _STEP, guess / _STEP**_STEPS_DOWN, guess * _STEP**_STEPS_UP)
    if plan.regularizer is not None:
        search = Search.wide(guessed_beta(problem.replace(sigma=level), start) / 3)
    elif plan.is_dark and is_extended(local, band, region):
        # The bound keeps noise out of the fit, so the estimate misses the specks that it makes.
        search = search._replace(guess=_STEP * guess, lowest=_STEP * guess)
    if problem.count < _FEWEST_TO_TRY:
        return Trial(replace(plan, beta=search.guess), 0.0)
    if plan.statistics.noise.is_rough:
        ruled = problem.replace(beta=plan.beta if isinstance(plan.beta, str) else "auto")
        beta = walked_beta(ruled, _fit(local, start), search.guess, start, search[2:])
        return Trial(replace(plan, beta=beta), 0.0)
    margins = local.margins(values.shape)
    noise, region = local.as_data(problem, np.pad(noise, margins)), np.pad(region, margins)
    risks = Risks(problem, _fit(local, start), noise, [region], at_once=plan.regularizer is None)
    return Trial(replace(plan, beta=_UNSEEN_DETAIL * risks.best(search)), level, risks, search)


def _matching_misfit(plan: Deblurring, sample: Repair, search: Search) -> float:
    """For the sensor's noise alone."""
    (problem, start), values = plan.problem(sample), plan.filled(sample)
    noise = plan.least_noise * plan.statistics.noise.draw(values)
    noise = plan.as_data(problem, np.pad(noise, plan.margins(values.shape)))
    search = search._replace(lowest=min(search.lowest, search.guess / 30))
    return Risks(problem, _fit(plan, start), noise, [None]).matching_misfit(search)


def _refinement(own: Trial, beta: float, band: StopBand) -> Refinement | None:
    """The patches' strength follows β, from the noise level at our own choice of it."""
    plan = own.plan
    # Patches smooth too little for a smooth scene.
    is_useless = band.is_smooth and not plan.is_dark and plan.denoiser is None
    if plan.method != "best" or is_useless or not (own.level and beta):
        return None
    of_errors = 1 - min(plan.statistics.sigma / own.level, 1) ** 2
    strength, kept = np.add(_FOR_NOISE, of_errors * np.subtract(_FOR_ERRORS, _FOR_NOISE)).tolist()
    strength, kept = _ON_DARK if plan.is_dark else (strength, kept)
    level = own.level * math.sqrt(strength) * (beta / plan.beta) ** (1 / (1 + _USUAL_POWER))
    return Refinement(level, (kept, kept))


def _with_ground_weight(plan: Deblurring) -> Deblurring:
    for_ground = _GROUND_BETA * plan.least_noise * plan.statistics.noise.plateau
    return replace(plan, ground_weight=min(max(plan.beta / for_ground, _LEAST_GROUND_WEIGHT), 1.0))


def _without_blur(plan: Deblurring, cause: str) -> Deblurring:
    check.warn(cause)
    noise = plan.statistics.noise
    noise = replace(noise, rule=noise.rule and replace(noise.rule, blurred=None))
    statistics = replace(plan.statistics, noise=noise)
    return replace(
        plan, statistics=statistics, psf=impulse(plan.psf.shape), beta=0.0,
        bounds=None, dark=None, keeps_flux=False,
    )  # fmt: skip


def _with_bounds(plan: Deblurring, source: Source) -> Deblurring:
    noise, channels = plan.statistics.noise, len(source.overview.values)
    dark = None
    is_blur = plan.psf.min() > -0.05 * plan.psf.max() and not plan.is_sharp
    if is_blur and plan.method in ("auto", "nonlocal", "best"):
        overview = noise.repair(source.overview).measured()
        sample = noise.repair(source.sample()).measured() if source.is_mostly_empty else overview
        dark = dark_levels(noise, overview, sample)
    ends, is_automatic = plan.bounds, isinstance(plan.bounds, str)
    if is_automatic:
        ends = None if dark is None else (dark, math.inf)
    plan = replace(plan, dark=dark, keeps_flux=is_automatic and dark is not None)
    if ends is None and dark is None:
        return replace(plan, bounds=None)
    # Such levels hold for each channel, so the channels cannot be mixed.
    statistics = replace(plan.statistics, colours=None, colour_weights=(1.0,) * channels)
    bounds = ends and tuple(np.broadcast_to(end, channels).astype(float) for end in ends)
    return replace(plan, bounds=bounds, statistics=statistics)


def _on_sample(plan: Deblurring, sample: Repair) -> Deblurring:
    """A boundary rule holds only for the whole image, and highlights have been left out."""
    is_whole = sample.pixels.values.shape[2:] == plan.layout.grid
    return replace(plan, boundary=plan.boundary if is_whole else "unknown", saturation=None)


def _stop_band(plan: Deblurring, sample: Repair) -> StopBand:
    statistics, values = plan.statistics, plan.filled(sample)
    data = statistics.centred(values)
    if (valid := sample.measured().valid) is not None:
        # Gaps that were filled in any other way would look sharper than the blur allows.
        trial = replace(_on_sample(plan, sample), method="auto", regularizer=None)
        problem, start = trial.problem(sample)
        beta = _usual_beta(plan.least_noise, statistics.contrast)
        model = _fit(trial, start)(problem.replace(beta=beta), None)
        blurred = Blur(
            model.shape, plan.psf[None, None], boundary="reflect"
        ) @ statistics.unrotated(model)
        data = np.where(valid, data, blurred[trial.window(data.shape)])
    return StopBand.of(data, statistics.sigma * statistics.noise.draw(values), plan.psf)


def _usual_beta(noise: float, contrast: float) -> float:
    return _USUAL_BETA * noise * (noise / contrast) ** _USUAL_POWER


def _fit(plan: Deblurring, start: NDArray) -> Refit:
    def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
        # Each trial would gain on the last merely by going on from it, unless that had settled.
        # Small lights never do, and the margins of a volume take long.
        nearby = None if plan.is_dark else nearby
        is_slow = len(plan.layout.grid) == 3 and not plan.is_dark
        first, later = _VOLUME_TRIAL if is_slow else _SHORT_TRIAL
        solver = replace(plan.default_solver(), tol=0, max_iter=first if nearby is None else later)
        return plan.deblurred(trial, start if nearby is None else nearby, solver, Stages())

    return fit


def _away_from_highlights(plan: Deblurring, sample: Pixels) -> Pixels:
    """The light behind a highlight takes many steps to find, and would swamp a short trial."""
    if (level := plan.saturation_level(sample)) is None:
        return sample
    clipped = (plan.statistics.centred(sample.values) >= level).any(axis=0, keepdims=True)
    known = np.ones(sample.values.shape, bool) if sample.valid is None else sample.valid
    clear = known & ~ndimage.maximum_filter(clipped, (1, 1, *plan.extent))
    if clear.sum() < known.sum() / 4:
        clear = known & ~clipped
    return Pixels(sample.values, clear) if clear.any() else sample
