"""Choosing what a problem leaves open: its weights, its noise levels, or both in turn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.noise import Noise
from invgd.objective.betas import is_rule
from invgd.objective.losses import first_level
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.beta import rules
from invgd.solvers.beta.freedom import Trial
from invgd.solvers.beta.guess import depends_on_beta, first_guess
from invgd.solvers.beta.noise_levels import (
    Levels,
    apart,
    as_one_set,
    first_trial,
    found_levels,
    level_of,
    open_levels,
    pull_of_data,
    sets_of,
    settled,
    with_levels,
)
from invgd.solvers.beta.path import Walk, penalty_of
from invgd.solvers.beta.sample import sampled
from invgd.solvers.fit import Fit
from invgd.solvers.methods.admm import is_direct
from invgd.solvers.path import BetaPath
from invgd.solvers.run import WarmRun, residual_of
from invgd.solvers.start import flat_start, rough_model

FEWEST_DATA = 30  # To tell the noise level by.
_MOST_ROUNDS = 4
_SAME_PATH = 0.25  # Levels that have moved by a smaller share need no new walk.
_THOROUGH = 12  # Steps over which the figures must have come to rest.


@dataclass(frozen=True)
class Choice:
    problem: Problem  # With numbers for all that its objective depends on.
    levels: Levels = field(default_factory=dict)  # Those of them that were estimated.
    run: WarmRun | None = None  # One near the solution.
    figures: dict[str, Any] = field(default_factory=dict)  # For the `Result`.
    doubts: list[str] = field(default_factory=list)


def choose(stated: Problem, fit: Fit, start: NDArray, may_sample: bool = True) -> Choice:
    """`start` is a flat model."""
    rule, betas = stated.beta, [1.0 if is_rule(beta) else beta for beta in stated.betas]
    levels = {k: first_level(sets_of(stated)[k]) for k in open_levels(stated)}
    if not (is_rule(rule) or levels):
        return Choice(stated)
    rough = rough_model(stated, start) if stated.proximal else start
    weighty = [k for k, prior in enumerate(stated.priors) if depends_on_beta(prior, rough)]
    free = [k for k in weighty if is_rule(stated.betas[k])]
    _require_enough_to_choose_by(stated, free)
    if not (free or levels):
        return Choice(stated.with_betas(betas))
    if (sigma := _level_for_our_denoiser(stated)) is not None:
        return Choice(stated.replace(sigma=sigma, beta=sigma**2 / stated.proximal[0].scale))

    problem, start = sampled(stated, start) if may_sample else (stated, start)
    problem, trial, path, doubts = problem.with_betas(betas), None, None, []
    if free:
        problem, levels, trial, path = _in_turn(problem, levels, fit, start, free, rule)
    elif problem.terms and (free := [k for k in weighty if betas[k]]):
        # Under a given β, levels that take all the data for noise may bear themselves out too.
        levels = _in_turn(problem, levels, fit, start, free, "auto")[1]
    problem, levels, trial = settled(problem, levels, fit, start, trial)

    figures = {}
    if path is not None:
        figures = figures_of(problem, levels, trial, path.sigma is not None)
        figures["freedom"] *= stated.count / problem.count
        if trial.gauge.is_robust:  # Only the path has weighed the outliers.
            figures["score"] = np.interp(path.chosen, path.beta, path.score) * _unit(
                problem, levels
            )
        given = trial.gauge.sigma
        doubts = rules.doubts(path, rule, given, problem.loss == "poisson")
        figures["path"] = replace(path, score=path.score * _unit(problem, levels))
        if given and not (path.sigma or problem.terms):
            figures["sigma"] = math.sqrt(trial.gauge.parts * trial.reading.variance)
    chosen = with_levels(stated.with_betas(problem.betas), levels)
    run = trial.state.run if problem.dims == stated.dims else None
    return Choice(chosen, levels, run, figures, doubts)


def _in_turn(
    problem: Problem, levels: Levels, fit: Fit, start: NDArray, free: list[int], rule: Any
) -> tuple[Problem, Levels, Trial, BetaPath]:
    """Choose the weights in `free`, and take the levels from that fit, until those stay."""
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        trial, path = _walked(problem, levels, fit, start, free, rule)
        problem = problem.with_betas(trial.betas)
        if not rounds_left or apart(levels, found_levels(problem, levels, trial)) < _SAME_PATH:
            break
        problem, levels, trial = settled(problem, levels, fit, start, trial, following=free)
        start = trial.state.run.model().flatten()
    return problem, levels, trial, path


def measured(problem: Problem, fit: Fit, x: NDArray) -> Trial:
    """At the flat solution x."""
    return first_trial(problem, {}, fit, x).at(problem.betas, _THOROUGH)


def figures_of(
    problem: Problem, levels: Levels, trial: Trial, trusts_sigma: bool = True
) -> dict[str, Any]:
    """For a `Result`."""
    gauge, reading = trial.gauge, trial.reading.allowing_for(trial.reading.outliers)
    figures: dict[str, Any] = {
        "freedom": reading.freedom,
        "score": gauge.parts
        * reading.score(gauge.variance if trusts_sigma else None)
        * _unit(problem, levels),
    }
    if problem.sigma is None and problem.loss != "poisson" and not levels:
        residual, leverages = trial.state.run.residual(), gauge.leverages(trial.state)
        figures["sigma"] = level_of(problem, 0, residual, leverages)
    return figures


def _unit(problem: Problem, levels: Levels) -> float:
    """Levels that follow the residual would give every prior the same score, so it takes them in."""
    pairs = [(problem.terms[k], level) for k, level in levels.items() if problem.terms]
    return math.prod(level ** (2 * term.count / problem.count) for term, level in pairs)


def _walked(
    problem: Problem, levels: Levels, fit: Fit, start: NDArray, free: list[int], rule: Any
) -> tuple[Trial, BetaPath]:
    whole, betas = as_one_set(problem, levels), list(problem.betas)
    flat = flat_start(whole, start)
    residual = residual_of(whole, predict(whole.operator, flat))
    rough, variance = rough_model(whole, start), pull_of_data(whole, residual) / whole.count
    for k in free:
        betas[k] = first_guess(whole, whole.priors[k], rough, variance)
    trial = first_trial(problem.with_betas(betas), levels, fit, start, residual)
    if len(free) > 1:
        trial = _balanced(trial, free)
    walk = Walk(trial, free, 0.5 if trial.gauge.is_robust else 1)  # Outliers enter at a cliff.
    walk.to_the_end(highest=0 if problem.has_denoiser else 40, flat=None if len(free) > 1 else flat)
    path = walk.choose(rule)
    return walk.fitted(path.chosen), path


def _balanced(trial: Trial, free: Sequence[int]) -> Trial:
    """Coordinate descent on the risk: all weights together, and then each alone until none moves."""

    def best(trial: Trial, moving: Sequence[int]) -> Trial:
        walk = Walk(trial, moving, finest=2)
        walk.to_the_end()
        return walk.fitted(walk.choose("auto").chosen)

    trial = best(trial, free)
    problem, x = trial.state.run.problem, trial.state.run.model()
    # The order in which the priors were listed must not matter.
    order = sorted(free, key=lambda k: -problem.betas[k] * penalty_of(problem.priors[k], x))
    in_place = 0
    for k in order * _MOST_ROUNDS:
        before, trial = trial.betas[k], best(trial, [k])
        in_place = 1 + in_place * (1 / 4 < trial.betas[k] / before < 4)
        if in_place == len(free):
            break
    return trial


def _require_enough_to_choose_by(problem: Problem, free: list[int]) -> None:
    for prior, beta in zip(problem.priors, problem.betas, strict=True):
        for part in prior.proximal if is_rule(beta) else ():
            if getattr(part.prior, "has_schedule", False):
                raise ValueError(
                    f"the weight of {part.prior!r} follows a schedule, so beta cannot be chosen "
                    f"for it: give beta"
                )
    if not free:
        return
    if problem.beta == "discrepancy" and any(
        t.loss not in (None, "poisson") for t in sets_of(problem)
    ):
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    is_unknown = all(t.sigma is None and t.loss != "poisson" for t in sets_of(problem))
    if is_unknown and problem.count < FEWEST_DATA and problem.beta in ("auto", "discrepancy"):
        raise ValueError(
            f"{problem.count} data are too few to tell the noise level: give sigma or beta"
        )


def _level_for_our_denoiser(problem: Problem) -> float | None:
    """If it has only to denoise, it needs no search: just the noise's level at low frequencies."""
    prior: Any = problem.has_denoiser and is_direct(problem) and problem.proximal[0].prior
    if not (prior and prior.is_ours and problem.beta == "auto") or np.iscomplexobj(problem.data):
        return None
    if problem.sigma is not None or len(problem.dims) > 3:
        return problem.sigma
    image, axis = problem.data.reshape(problem.dims), prior.colour_axis(problem.dims)
    field = Noise.measure(image, channel_axis=axis, spacing=1).field
    return field.sigma * field.plateau
