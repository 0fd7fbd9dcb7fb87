"""Choosing the bounds, the prior and β for deblurring on a sample.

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
from invgd.imaging import photons
from invgd.imaging.best import Refinement
from invgd.imaging.darkness import dark_levels, photon_levels
from invgd.imaging.deblurring import VARIANCE_POWER, Deblurring
from invgd.imaging.deblurring_errors import PsfError, drawn_errors, is_extended, ordinary_lights
from invgd.imaging.doubts import CAPPED, REFUTED, Doubt, doubt_of, refutes_psf
from invgd.imaging.point_lights import fitting_scale, narrowed
from invgd.imaging.risks import Risks, Search
from invgd.imaging.source import Source
from invgd.imaging.stages import Stages
from invgd.imaging.stopband import SAMPLE_SIZE, StopBand, tile_sides
from invgd.noise.field import Repair
from invgd.objective import Problem
from invgd.operators import Blur
from invgd.operators.psf_flaws import impulse
from invgd.sampling.layout import Pixels
from invgd.solvers.beta.guess import first_guess
from invgd.solvers.beta.refit import Refit, choose_beta

# Set on blurred photographs, and on the seeded scenes of benchmarks/scenes.py.
_USUAL_BETA, _USUAL_POWER = 0.22, 0.4  # The best β is about 0.22·σ·(σ / contrast)^0.4.
_STEP, _BELOW_GUESS, _ABOVE_GUESS = 1.8, 30, 100  # The search's factor, and its reach.
_SHORT_TRIAL, _VOLUME_TRIAL = (14, 7), (45, 10)  # Steps for the first β, and for each later one.
_UNSEEN_DETAIL = 0.85  # The data barely see what the blur damps, so their best β is a little high.
_SMOOTH_IN_RIPPLES = 0.5  # The same for a smooth scene under correlated noise.
_UNSEEN_PEAKS = 0.6  # And for stars and beads.
# β as a share of its guess. Far below that it is the estimate that has failed; and on a dark
# ground, where the bound keeps noise out of the fit, the estimate says little either way.
_LEAST_OF_GUESS, _LEAST_IF_MISJUDGED, _MOST_ON_DARK = 0.33, 0.75, 5.0
# For print it is the guess that is wrong, so they raise the estimate by this factor at most.
_MOST_LIFT, _PRINT_DETAIL = 4.0, 0.2  # The second is its detail, beside the contrast.
_LEAST_IF_EXTENDED = 1.5  # On a dark ground, for cells rather than stars.
_LEAST_NOISE_SHARE = 0.2  # In the stop band, of what was measured.
# Of the noise's variance. Less is the prior's usual share of the misfit; more is likely its too.
_LEAST_INFLATION, _MOST_INFLATION = 1.3, 3.0
_MOST_AMPLIFIED = 0.4
_MOST_OF_CONTRAST = 0.12
_FEWEST_TO_TRY = 100  # With fewer data, the guess is better than an estimate of the risk.
_GROUND_BETA, _LEAST_GROUND_WEIGHT = 0.3, 0.02  # The first is in noise levels.

# For method="best", set on other photographs and on the captured shakes: the denoiser's β beside
# the error's variance, and the share of the default's result that is kept. They are for white
# noise, for other errors, and for lights on a dark ground.
_FOR_NOISE, _FOR_ERRORS, _ON_DARK = (0.67, 0.15), (1.35, 0.45), (1.0, 0.4)


class Trial(NamedTuple):
    beta: float
    risk: float
    doubt: Doubt | None = None
    level: float = 0.0  # Of all the error in the data.


def completed(plan: Deblurring, source: Source, psf_error: PsfError) -> Deblurring:
    """The plan with its bounds, its prior, β and the weight of an empty ground chosen."""
    rule, plan = plan.beta, _with_bounds(plan, source)
    is_best = plan.method == "best"
    if not (plan.adapts or isinstance(rule, str) or is_best):
        return plan
    noise = plan.statistics.noise
    sample = noise.repair(source.sample(tile_sides(plan.psf), SAMPLE_SIZE))
    if plan.is_dark and plan.adapts:
        plan = _fitted_to_lights(plan, sample)
    if (counting := photons.in_counts(plan, sample.pixels)) is None:
        sample = sample._replace(pixels=_away_from_highlights(plan, sample.pixels))
    band = _stop_band(plan, sample)
    if not source.is_trusting and rule == "auto" and refutes_psf(band, plan):
        return _without_blur(plan, REFUTED)

    if counting is not None and isinstance(rule, str):
        return replace(counting, beta=photons.chosen_beta(_on_sample(counting, sample), sample))
    if counting is not None:
        return counting
    apart = plan.adapts and source.is_mostly_empty
    candidates = [plan, replace(plan, is_smooth=True)] if plan.adapts and band.is_smooth else [plan]
    if isinstance(rule, str) or len(candidates) > 1 or is_best:
        is_exact = source.is_trusting or plan.is_sharp
        error = None if is_exact else psf_error
        trials = [_tried(each, sample, source, band, error) for each in candidates]
        trial, plan = min(zip(trials, candidates, strict=True), key=lambda pair: pair[0].risk)
        if rule == "auto" and trial.doubt:
            if trial.doubt.beta is None:
                return _without_blur(plan, trial.doubt.message)
            check.warn(trial.doubt.message)
            trial = trial._replace(beta=trial.doubt.beta)
        own = trial
        if is_best and rule == "discrepancy":
            own = _tried(replace(plan, beta="auto"), sample, source, band, error)
        plan = replace(plan, beta=trial.beta if isinstance(rule, str) else rule)
        if is_best:
            plan = replace(plan, refinement=_refinement(plan, own, band))
    if not apart:
        return plan
    for_ground = _GROUND_BETA * plan.least_noise * noise.plateau
    return replace(
        plan, ground_weight=float(np.clip(plan.beta / for_ground, _LEAST_GROUND_WEIGHT, 1))
    )


def _refinement(plan: Deblurring, own: Trial, band: StopBand) -> Refinement | None:
    """The patches' strength follows β, from the noise level at our own choice of it."""
    is_smooth = band.is_smooth and not plan.is_dark  # Patches smooth too little for such a scene.
    if not (own.level and plan.beta) or (is_smooth and plan.denoiser is None):
        return None
    of_errors = 1 - min(plan.statistics.sigma / own.level, 1) ** 2
    strength, kept = np.add(_FOR_NOISE, of_errors * np.subtract(_FOR_ERRORS, _FOR_NOISE)).tolist()
    strength, kept = _ON_DARK if plan.is_dark else (strength, kept)
    level = own.level * math.sqrt(strength) * (plan.beta / own.beta) ** (1 / (1 + _USUAL_POWER))
    return Refinement(level, (kept, kept))


def _fitted_to_lights(plan: Deblurring, sample: Repair) -> Deblurring:
    if (scale := fitting_scale(plan, plan.filled(sample))) == 1:
        return plan
    check.warn(
        f"the brightest lights are narrower than the PSF, so it was narrowed to {scale:.0%} of its "
        f"width (result.psf): check its size; noise='white' uses it as it is"
    )
    return replace(plan, psf=narrowed(plan.psf, scale), is_narrowed=True)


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
    dark = lowest = None
    is_blur = plan.psf.min() > -0.05 * plan.psf.max() and not plan.is_sharp
    if is_blur and plan.method in ("auto", "nonlocal", "best"):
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


def _tried(
    plan: Deblurring, sample: Repair, source: Source, band: StopBand, psf_error: PsfError | None
) -> Trial:
    plan = _on_sample(plan, sample)
    problem, start = plan.problem(sample)
    values, field, fit = plan.filled(sample), plan.statistics.noise, _fit(plan, start)
    known = plan.regions(sample, source, apart=plan.adapts)[0][0]
    region = np.broadcast_to(True if known is None else known, values.shape)

    is_wide = False
    if plan.is_dark:
        region, lights = ordinary_lights(plan, values, region)
        is_wide = is_extended(plan, band, region)
    noise, level, contrast = drawn_errors(plan, values, region, band, psf_error)
    variance = plan.variance(values)
    relative = np.ones(values.shape, np.float32) if variance is None else variance**-VARIANCE_POWER
    guess = _usual_beta(level, contrast)
    if plan.is_dark:  # The lights weigh less than the ground, which does part of what β would.
        guess *= math.sqrt(relative[region].mean())
    search = Search(guess, _STEP, guess / _BELOW_GUESS, _ABOVE_GUESS * guess)
    if plan.regularizer is not None:
        guess = first_guess(problem.replace(sigma=level), start.ravel()) / 3
        search = Search(guess, 2.0, 1e-8 * guess, 1e6 * guess)
    if problem.count < _FEWEST_TO_TRY:
        return Trial(guess, 0.0)
    if field.is_rough:
        ruled = problem.replace(beta=plan.beta if isinstance(plan.beta, str) else "auto")
        return Trial(choose_beta(ruled, fit, guess, start, (search.lowest, search.highest)), 0.0)

    margins, weights = plan.margins(values.shape), region * relative
    if plan.is_dark:
        weights = weights * lights
    risks = Risks(
        problem,
        fit,
        plan.as_data(problem, np.pad(noise, margins)),
        [np.pad(weights, margins)],
        at_once=plan.regularizer is None,
    )
    if plan.beta == "discrepancy":
        sensor = plan.as_data(problem, np.pad(plan.least_noise * field.draw(values), margins))
        return Trial(Risks(problem, fit, sensor, [None]).matching_misfit(search), 0.0)
    if source.is_trusting:
        return Trial(_UNSEEN_DETAIL * risks.best(search), 0.0, level=level)
    least = _LEAST_IF_EXTENDED if is_wide else _LEAST_OF_GUESS
    beta, risk = _with_least_risk(plan, risks, search, band, least)
    if plan.is_dark and not is_wide:
        beta *= _UNSEEN_PEAKS
    if plan.beta != "auto":
        return Trial(beta, risk, level=level)
    is_capped = beta == _MOST_OF_CONTRAST * plan.statistics.contrast and field.plateau > 1
    capped = Doubt(beta, CAPPED) if is_capped else None
    return Trial(beta, risk, doubt_of(plan, risks, search, beta, start) or capped, level)


def _with_least_risk(
    plan: Deblurring, risks: Risks, search: Search, band: StopBand, least: float
) -> tuple[float, float]:
    """β, which is at least this share of the guess, and its risk."""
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
    is_correlated = plan.statistics.noise.plateau > 1
    is_plainly_noise = band.is_smooth and not is_correlated
    if plan.adapts and (band.is_smooth or plan.is_dark):
        # There the risk is flat over a wide range.
        # Under correlated noise it is flat even where a larger β would flatten the scene.
        steps = 4 if is_plainly_noise else 1
        furthest = min(beta * search.ratio**steps, search.highest)
        beta = risks.largest_as_good(beta, search, inflation, furthest)
    if plan.is_smooth and is_correlated and not plan.is_dark:
        return _SMOOTH_IN_RIPPLES * beta, score.risk()
    beta *= 1 if plan.is_dark else _UNSEEN_DETAIL
    if plan.regularizer is None:
        # Noise that the model does not describe, such as JPEG's, makes the estimate unsafe.
        is_misjudged = inflation == _MOST_INFLATION or band.noise_share < _LEAST_NOISE_SHARE
        if not plan.is_dark and (is_misjudged or band.excess.any()):
            least = _LEAST_IF_MISJUDGED
        if (lifted := _MOST_LIFT * beta / search.guess) < least and _is_like_print(plan, band):
            least = lifted
        most = _MOST_ON_DARK if plan.is_dark else math.inf
        beta = float(np.clip(beta / search.guess, least, most)) * search.guess
    if is_correlated:  # The risk already knows most of that noise, so one step at most.
        beta = _without_amplifying(plan, risks, beta, search._replace(highest=1.01 * beta))
    elif band.is_smooth or band.excess.any():
        beta = _without_amplifying(plan, risks, beta, search)
    # Letters or texture that were counted as noise would have β flatten the scene.
    if plan.regularizer is None and not (plan.is_dark or is_plainly_noise):
        beta = min(beta, _MOST_OF_CONTRAST * plan.statistics.contrast)
    return beta, score.risk()


def _is_like_print(plan: Deblurring, band: StopBand) -> bool:
    if plan.is_dark:
        return False
    detail = band.detail(np.ones(band.data.shape, bool), share=0.97)  # The rest may be defects.
    return detail > _PRINT_DETAIL * plan.statistics.contrast


def _without_amplifying(plan: Deblurring, risks: Risks, beta: float, search: Search) -> float:
    """β, raised until the noise in the result is well below the error of the image as it came.

    The risk judges the predicted data, and a blur hides from it what the result holds of noise.
    """
    trials = risks.trials
    if plan.is_dark or plan.is_sharp or not isinstance(trials.problem.operator, Blur):
        return beta
    while beta < search.highest:
        trials.misfit_and_fitted(beta, risks.noise, risks.at_once)
        response, change = trials.latest_response.ravel(), trials.latest.ravel() - trials.data
        amplified = risks.mean(response**2)
        as_it_came = risks.mean(change**2 + 2 * response * risks.noise.ravel()) - amplified
        if amplified < _MOST_AMPLIFIED * as_it_came:
            break
        beta *= search.ratio
    return beta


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
