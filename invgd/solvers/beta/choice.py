"""Choosing what a problem leaves open: its weights, its noise levels, or both in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.noise import Noise
from invgd.objective.betas import is_rule, leading_rule
from invgd.objective.lower import Objective
from invgd.solvers.beta import rules
from invgd.solvers.beta.freedom import Trial
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.occam import on_linearisations
from invgd.solvers.beta.sample import sampled
from invgd.solvers.beta.weights import chosen_weights, depends_on_beta
from invgd.solvers.fit import Fit
from invgd.solvers.loop import WarmRun
from invgd.solvers.methods.one_step import is_one_step
from invgd.solvers.path import BetaPath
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
    def objective(self) -> Objective:
        return self.levelled.objective

    def continued(self) -> WarmRun | None:
        """A run on the objective from near its solution, if the fits have left one."""
        return self.run and self.run.continued(self.run.objective)


def choose(
    whole: Objective,
    stated: Sequence[Any],
    fit: Fit,
    start: NDArray,
    may_sample: bool = True,
    known: Any = None,
) -> Choice:
    """`stated` has a number or a rule for each weight. `known` are levels to start from."""
    rule, levels = leading_rule(stated), whole.sets.open_levels
    if not (rule or levels):
        return Choice(Levelled(whole))
    rough = rough_model(whole, start) if whole.proximal else start
    weighty = [k for k, prior in enumerate(whole.priors) if depends_on_beta(prior, rough)]
    free = [k for k in weighty if is_rule(stated[k])]
    _require_enough_to_choose_by(whole, stated, rule if free else None)
    if not (free or levels):
        return Choice(Levelled(whole))
    if (
        whole.is_nonlinear
        and hasattr(run := fit.begin(whole, start.copy()), "linearised")
        and run.is_exact
    ):
        return on_linearisations(
            whole, lambda linear, *rest: choose(linear, stated, *rest), fit, run
        )
    if rule == "auto" and (sigma := _level_for_our_denoiser(whole)) is not None:
        chosen = Levelled(whole.with_sets(whole.sets.with_levels({0: sigma})))
        return Choice(chosen.with_betas([sigma**2 / whole.terms[0].scale] * len(stated)))

    objective, start = sampled(whole, start) if may_sample else (whole, start)
    levelled = Levelled(objective).with_levels(
        known or {k: whole.sets.each[k].first_level for k in levels}
    )
    if free:
        levelled, trial, path = _in_turn(levelled, fit, start, free, rule)
    else:
        if (
            whole.sets.are_listed
            and not known
            and (given := [k for k in weighty if whole.betas[k]])
        ):
            # Under a given β, levels that take all the data for noise may bear themselves out too.
            levelled = _in_turn(levelled, fit, start, given, "auto", False)[0]
            levelled = levelled.with_betas(whole.betas)
        levelled, trial = levelled.settled(fit, start, None)
    chosen, run = levelled, trial.state.run
    if objective is not whole:
        chosen = Levelled(whole.with_betas(trial.betas)).with_levels(levelled.levels)
    choice = Choice(chosen, run if objective is whole and not whole.has_denoiser else None)
    if not free:
        return choice

    path, sigma = replace(path, score=path.score * levelled.unit), trial.gauge.sigma
    figures: dict[str, Any] = levelled.figures(trial, trusts_sigma=bool(path.sigma or not sigma))
    if trial.gauge.is_robust or not run.is_exact:  # The last fit was too brief to tell.
        read = {"freedom": path.freedom, "score": path.score}
        read |= {"sigma": path.noise} if "sigma" in figures and not trial.gauge.is_robust else {}
        logs = np.log(path.chosen), np.log(path.beta)
        figures |= {name: float(np.interp(*logs, each)) for name, each in read.items()}
    figures |= {"path": path, "freedom": figures["freedom"] * whole.count / objective.count}
    doubts = rules.doubts(
        path, rule, sigma, whole.sets.whole.is_likelihood and whole.sets.whole.loss
    )
    return replace(choice, figures=figures, doubts=doubts)


def _in_turn(
    levelled: Levelled, fit: Fit, start: NDArray, free: list[int], rule: Any, balances: bool = True
) -> tuple[Levelled, Trial, BetaPath]:
    """Choose the weights in `free`, and take the levels from that fit, until those stay."""
    for _ in range(_MOST_ROUNDS):
        trial, path = chosen_weights(levelled, fit, start, free, rule, balances)
        walked = levelled.with_betas(trial.betas)
        # A change of the levels changes the units of β, but a user's rule keeps its number.
        levelled, trial = walked.settled(fit, start, trial, () if callable(rule) else free)
        if levelled.change_from(walked) < _SAME_PATH:
            break
        start = trial.state.run.model().copy()
    factor = (beta := trial.betas[free[0]]) / path.chosen
    return levelled, trial, replace(path, beta=factor * path.beta, chosen=beta)


def _require_enough_to_choose_by(objective: Objective, stated: Sequence[Any], rule: Any) -> None:
    for prior, beta in zip(objective.priors, stated, strict=True):
        for term in prior:
            if term.has_schedule and is_rule(beta):
                raise ValueError(
                    f"the weight of {term!r} follows a schedule, so beta cannot be chosen for it: "
                    f"give beta"
                )
    sets = objective.sets.each
    if rule == "discrepancy" and any(one.is_robust for one in sets):
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    is_unknown = all(one.sigma is None and not one.is_likelihood for one in sets)
    if rule in ("auto", "discrepancy") and is_unknown and objective.count < FEWEST_DATA:
        raise ValueError(
            f"{objective.count} data are too few to tell the noise level: give sigma or beta"
        )


def _level_for_our_denoiser(objective: Objective) -> float | None:
    """If it has only to denoise, it needs no search: just the noise's level at low frequencies."""
    if not (objective.has_denoiser and is_one_step(objective)) or np.iscomplexobj(objective.data):
        return None
    (term,), dims, sigma = objective.terms, objective.dims, objective.sets.sigma
    if term.function or sigma is not None or len(dims) > 3:
        return None if term.function else sigma
    image = objective.data.reshape(dims)
    field = Noise.measure(image, channel_axis=term.colour_axis(dims), spacing=1).field
    return field.sigma * field.plateau
