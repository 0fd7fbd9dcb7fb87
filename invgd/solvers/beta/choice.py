"""Choosing what a problem leaves open: its weights, its noise levels, or both in turn."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.noise import Noise
from invgd.objective.betas import is_rule
from invgd.objective.losses import first_level
from invgd.objective.problem import Problem
from invgd.solvers.beta import rules
from invgd.solvers.beta.freedom import Trial
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.sample import sampled
from invgd.solvers.beta.weights import chosen_weights, depends_on_beta
from invgd.solvers.fit import Fit
from invgd.solvers.methods.admm import is_direct
from invgd.solvers.path import BetaPath
from invgd.solvers.run import WarmRun
from invgd.solvers.start import rough_model

FEWEST_DATA = 30  # To tell the noise level by.
_MOST_ROUNDS = 4
_SAME_PATH = 0.2  # Levels that have moved by a smaller share need no new walk.


@dataclass(frozen=True)
class Choice:
    levelled: Levelled
    run: WarmRun | None = None  # One near the solution.
    figures: dict[str, Any] = field(default_factory=dict)  # For the `Result`, if β was chosen.
    doubts: list[str] = field(default_factory=list)

    @property
    def problem(self) -> Problem:
        """With numbers for all that its objective depends on."""
        return self.levelled.problem.with_levels(self.levelled.levels)


def choose(stated: Problem, fit: Fit, start: NDArray, may_sample: bool = True) -> Choice:
    """`start` is a flat array."""
    levels = {k: first_level(stated.sets[k]) for k in stated.open_levels}
    if not (is_rule(stated.beta) or levels):
        return Choice(Levelled(stated))
    rough = rough_model(stated, start) if stated.proximal else start
    weighty = [k for k, prior in enumerate(stated.priors) if depends_on_beta(prior, rough)]
    free = [k for k in weighty if is_rule(stated.betas[k])]
    betas = [1.0 if is_rule(beta) else beta for beta in stated.betas]
    _require_enough_to_choose_by(stated, bool(free))
    if not (free or levels):
        return Choice(Levelled(stated.with_betas(betas)))
    if (sigma := _level_for_our_denoiser(stated)) is not None:
        beta = sigma**2 / stated.proximal[0].scale
        return Choice(Levelled(stated.replace(sigma=sigma, beta=beta)))

    problem, start = sampled(stated, start) if may_sample else (stated, start)
    levelled, path = Levelled(problem.with_betas(betas), levels), None
    if free:
        levelled, trial, path = _in_turn(levelled, fit, start, free, stated.beta)
    else:
        if problem.terms and (given := [k for k in weighty if betas[k]]):
            # Under a given β, levels that take all the data for noise may bear themselves out too.
            levelled = _in_turn(levelled, fit, start, given, "auto")[0].with_betas(betas)
        levelled, trial = levelled.settled(fit, start, None)
    chosen = replace(levelled, problem=stated.with_betas(levelled.problem.betas))
    run = trial.state.run if problem is stated else None
    if path is None:
        return Choice(chosen, run)

    path, sigma = replace(path, score=path.score * levelled.unit), trial.gauge.sigma
    figures: dict[str, Any] = levelled.figures(trial, trusts_sigma=bool(path.sigma or not sigma))
    if trial.gauge.is_robust or not trial.gauge.is_exact:  # The last fit was too brief to tell.
        read = {"freedom": path.freedom, "score": path.score}
        read |= {"sigma": path.noise} if "sigma" in figures and problem.loss is None else {}
        logs = np.log(path.chosen), np.log(path.beta)
        figures |= {name: float(np.interp(*logs, each)) for name, each in read.items()}
    figures |= {"path": path, "freedom": figures["freedom"] * stated.count / problem.count}
    doubts = rules.doubts(path, stated.beta, sigma, is_counts=problem.loss == "poisson")
    return Choice(chosen, run, figures, doubts)


def _in_turn(
    levelled: Levelled, fit: Fit, start: NDArray, free: list[int], rule: Any
) -> tuple[Levelled, Trial, BetaPath]:
    """Choose the weights in `free`, and take the levels from that fit, until those stay."""
    for _ in range(_MOST_ROUNDS):
        trial, path = chosen_weights(levelled, fit, start, free, rule)
        walked = levelled.with_betas(trial.betas)
        # A change of the levels changes the units of β, but a user's rule keeps its number.
        levelled, trial = walked.settled(fit, start, trial, () if callable(rule) else free)
        if levelled.change_from(walked) < _SAME_PATH:
            break
        start = trial.state.run.model().flatten()
    factor = (beta := trial.betas[free[0]]) / path.chosen
    return levelled, trial, replace(path, beta=factor * path.beta, chosen=beta)


def _require_enough_to_choose_by(problem: Problem, has_free_weight: bool) -> None:
    for prior, beta in zip(problem.priors, problem.betas, strict=True):
        for part in prior.proximal if is_rule(beta) else ():
            if getattr(part.prior, "has_schedule", False):
                raise ValueError(
                    f"the weight of {part.prior!r} follows a schedule, so beta cannot be chosen "
                    f"for it: give beta"
                )
    if not has_free_weight or problem.beta not in ("auto", "discrepancy"):
        return
    if problem.beta == "discrepancy" and any(t.loss not in (None, "poisson") for t in problem.sets):
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    is_unknown = all(term.sigma is None and term.loss != "poisson" for term in problem.sets)
    if is_unknown and problem.count < FEWEST_DATA:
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
