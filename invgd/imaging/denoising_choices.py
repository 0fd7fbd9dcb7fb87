"""Choosing a denoiser's prior and β on a sample, by an estimate of the error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.imaging.best import Refinement
from invgd.imaging.best_choices import refinement_for
from invgd.imaging.denoising import Denoising
from invgd.imaging.risks import Refit, Risks, Search
from invgd.imaging.smoothness import linear_risk
from invgd.imaging.source import Source
from invgd.imaging.stages import Stages
from invgd.imaging.walks import guessed_beta, walked_beta
from invgd.noise.field import Repair
from invgd.noise.measurement import measure_white
from invgd.objective import Problem
from invgd.sampling.layout import Pixels
from invgd.solvers.beta.choice import FEWEST_DATA
from invgd.solvers.beta.sample import TILE_SIDE

# Set on the FMD and W2S frames and on the scenes of benchmarks/scenes.py. As shares of total
# variation's error: how far behind it a linear filter may be for the smooth prior to be tried, and
# how far ahead that must be to repay its time.
_WORTH_TRYING, _WORTH_TAKING = 0.05, 0.06
_USUAL_BETA, _NONLOCAL_BETA = 0.7, 1.2  # In noise levels: where the search starts.
# Correlated noise has wide ripples too, which the measurement leaves to the scene. So its
# variance is multiplied by its plateau to this power.
_UNSEEN_RIPPLES = 0.5
_FOR_HOLES = 2.0  # The noise level that patches assume, beside β, if none could be measured.
_MOST_SAMPLED = 130_000
_FEWEST_TO_CROSS_VALIDATE = 100
_MOST_NOISE = 1.3  # Beside the spread of the whole image.


class Trial(NamedTuple):
    """A plan with its best β, and its risk over the whole image."""

    plan: Denoising
    risk: float
    risks: Risks


def completed(plan: Denoising, source: Source) -> Denoising:
    """The plan with its prior, its β and the weight of an empty ground chosen."""
    plan.statistics.noise.warn_of_doubts()
    plan = _with_possible_noise(plan, source)
    if plan.method != "best":
        return _with_beta(plan, source)
    own = _with_beta(replace(plan, beta="auto"), source)
    is_measured = own.statistics.sigma > 0 and not own.statistics.noise.is_rough
    if not own.beta or not (is_measured or source.mask is not None):
        return _with_beta(plan, source)
    refinement = refinement_for(own, source) if is_measured else Refinement(_FOR_HOLES * own.beta)
    if plan.beta != "auto":
        beta = _with_beta(plan, source).beta if isinstance(plan.beta, str) else plan.beta
        refinement = refinement._replace(level=refinement.level * beta / own.beta)
        own = replace(own, beta=beta)
    return replace(own, refinement=refinement if refinement.level else None)


def _with_beta(plan: Denoising, source: Source) -> Denoising:
    rule = plan.beta
    has_own_rule = plan.method in ("diffusion", "hybrid") and rule == "auto"
    if has_own_rule or not (plan.adapts or isinstance(rule, str)):
        return plan
    sample = plan.statistics.noise.repair(_sample(plan, source))
    if plan.statistics.noise.is_rough or plan.statistics.sigma == 0:
        return replace(plan, beta=_without_noise_level(plan, sample.pixels))
    if sample.pixels.known().size < FEWEST_DATA:
        return replace(
            plan, beta=_search(plan, sample.pixels).guess if isinstance(rule, str) else rule
        )
    if plan.adapts or rule == "auto":
        plan = _with_least_risk(plan, sample, source).plan
        rule = plan.beta if rule == "auto" else rule
    if rule == "discrepancy":
        rule = _risks(plan, sample, [None]).matching_misfit(_search(plan, sample.pixels))
    return replace(plan, beta=rule)


def _sample(plan: Denoising, source: Source) -> Pixels:
    ndim = len(plan.layout.grid)
    if source.overview.values.shape[1] == 1:
        return source.sample()
    if plan.method == "nonlocal" and ndim == 2:
        return source.sample((40, 160), 64_000)  # Long rows are searched faster.
    if source.is_mostly_empty:  # Small tiles would hide what heavy smoothing does to the ground.
        return source.sample([TILE_SIDE[ndim]] * ndim, 130_000)
    values, valid = source.sample()  # A large image's is more than the estimate needs.
    every = np.s_[:, :: -(-values[0].size // _MOST_SAMPLED)]
    fewer = Pixels(values[every], None if valid is None else valid[every])
    return fewer if valid is None or valid[every].any() else Pixels(values, valid)


def _with_least_risk(plan: Denoising, sample: Repair, source: Source) -> Trial:
    regions, shares = plan.regions(sample, source, apart=plan.adapts)
    edged = _tried(plan, sample, regions, shares)
    count = sample.pixels.values.size
    if not plan.adapts or sample.pixels.valid is not None or count < _FEWEST_TO_CROSS_VALIDATE:
        return edged
    risks = edged.risks
    variance = sum(share * risks.variance(region) for region, share in enumerate(shares))
    error = max(edged.risk - variance, 0.02 * variance)
    if len(regions) == 1 and not plan.statistics.noise.curves:
        linear = linear_risk(risks.problem.data, risks.noise, plan.layout.spacing)
        if sample.blank is None and linear > edged.risk + _WORTH_TRYING * error:
            return edged
    smooth = _tried(replace(plan, is_smooth=True), sample, regions, shares)
    chance = 0.5 * variance / count**0.5
    return smooth if smooth.risk < edged.risk - _WORTH_TAKING * error - chance else edged


def _tried(
    plan: Denoising, sample: Repair, regions: list[NDArray | None], shares: list[float]
) -> Trial:
    """The content's β becomes the plan's, and the ground's larger one a lower weight there."""
    risks, search = _risks(plan, sample, regions), _search(plan, sample.pixels)
    margin = plan.statistics.noise.plateau**_UNSEEN_RIPPLES
    betas = [risks.best(search, margin=margin)]
    if len(regions) > 1:
        betas.append(risks.best(search._replace(ratio=search.ratio**2), 1, margin))
    risk = sum(shares[at] * risks.nearest(beta, at).risk() for at, beta in enumerate(betas))
    return Trial(
        replace(plan, beta=betas[0], ground_weight=min(betas[0] / betas[-1], 1)), risk, risks
    )


def _with_possible_noise(plan: Denoising, source: Source) -> Denoising:
    """The plan, for the measured noise if the image cannot hold what was given."""
    statistics = plan.statistics
    if plan.beta != "auto" or statistics.sigma < _MOST_NOISE * statistics.contrast:
        return plan
    if (white := measure_white(source.overview)).is_rough:
        return plan
    check.warn(
        f"β would run to the limit of its search: the image holds less noise than σ = "
        f"{statistics.noise.sigma:.3g}, and would be flattened. It is smoothed for σ = "
        f"{white.sigma:.3g} instead; check the units of sigma, or give beta"
    )
    return replace(plan, statistics=replace(statistics, noise=white))


def _risks(plan: Denoising, sample: Repair, regions: list[NDArray | None]) -> Risks:
    problem, start = plan.problem(sample.pixels)
    noise = plan.statistics.sigma * plan.statistics.noise.draw(plan.levels(sample.pixels))
    at_once = plan.regularizer is None and plan.solver is None
    return Risks(problem, _fit(plan, start), plan.as_data(problem, noise), regions, at_once)


def _fit(plan: Denoising, start: NDArray) -> Refit:
    def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
        is_direct = trial.operator is None and not trial.has_holes
        begin = trial.data if is_direct else start if nearby is None else nearby
        return plan.denoised(trial, begin, Stages())

    return fit


def _search(plan: Denoising, pixels: Pixels) -> Search:
    if plan.regularizer is not None:
        problem, start = plan.problem(pixels)
        return Search.wide(guessed_beta(problem, start))
    sigma, plateau = plan.statistics.sigma, plan.statistics.noise.plateau
    guess = (_NONLOCAL_BETA if plan.method == "nonlocal" else _USUAL_BETA) * sigma * plateau**0.7
    # The risk is level until β removes the noise's outliers, so the search starts beyond that.
    guess *= 1 + min(abs(plan.statistics.noise.tails[0]), 5)
    return Search(guess, 1.7 if plan.is_smooth else 1.3, sigma / 50, 8 * sigma * plateau)


def _without_noise_level(plan: Denoising, pixels: Pixels) -> float:
    """β for data that have no noise, or whose noise could not be measured."""
    if not isinstance(plan.beta, str):
        return plan.beta
    problem, start = plan.problem(pixels)
    least = 1e-3 * plan.statistics.contrast  # Holes need some smoothing even if there is no noise.
    if plan.statistics.sigma == 0:
        if not problem.has_holes or plan.regularizer is None:
            return _USUAL_BETA * least * problem.has_holes
        problem = problem.replace(sigma=least)
    elif problem.count < _FEWEST_TO_CROSS_VALIDATE:
        check.warn(
            f"{problem.count} values are too few to tell noise from signal, so they are left as "
            f"they are: give sigma or beta"
        )
        return _USUAL_BETA * least * problem.has_holes
    return walked_beta(problem, _fit(plan, start), guessed_beta(problem, start), start)
