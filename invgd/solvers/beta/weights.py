"""Choosing the weights of one prior or several, at fixed noise levels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import norm
from invgd.objective.lower import Objective
from invgd.solvers.beta.freedom import Trial
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.path import Walk
from invgd.solvers.fit import Fit
from invgd.solvers.path import BetaPath
from invgd.solvers.start import flat_start, rough_model

_MOST_ROUNDS = 4


def chosen_weights(
    levelled: Levelled,
    fit: Fit,
    start: NDArray,
    free: Sequence[int],
    rule: Any,
    balances: bool = True,
) -> tuple[Trial, BetaPath]:
    """The fit with the weights in `free` chosen, and the path on which they last moved together."""
    objective = levelled.objective
    flat, rough = flat_start(objective, start), rough_model(objective, start)
    residual = objective.residual(objective.output(flat))
    variance, betas = levelled.pull(residual) / objective.count, list(objective.betas)
    for k in free:
        betas[k] = first_guess(objective, objective.priors[k], rough, variance)
    trial = levelled.with_betas(betas).trial(fit, start, residual)
    trial = _balanced(trial, free) if balances and len(free) > 1 else trial
    walk = Walk(trial, free, 0.5 if trial.gauge.is_robust else 1)  # Outliers enter at a cliff.
    # A denoiser never turns flat, and its first guess is as near to that as it comes.
    highest = 0 if objective.has_denoiser else 80
    walk.to_the_end(highest=highest, flat=None if len(free) > 1 else flat)
    path = walk.choose(rule)
    return walk.fitted(path.chosen), path


def _balanced(trial: Trial, free: Sequence[int]) -> Trial:
    """Coordinate descent: all the weights together, and then each alone until none moves."""

    def best(trial: Trial, moving: Sequence[int]) -> Trial:
        walk = Walk(trial, moving, finest=2)
        walk.to_the_end()
        return walk.fitted(walk.choose("auto").chosen)

    trial = best(trial, free)
    priors, x, in_place = trial.gauge.objective.priors, trial.state.run.model(), 0
    costs = {k: trial.betas[k] * sum(t.finite_value(t.output(x)) for t in priors[k]) for k in free}
    # The order in which the priors were listed must not matter.
    for k in sorted(free, key=lambda k: -costs[k]) * _MOST_ROUNDS:
        before, trial = trial.betas[k], best(trial, [k])
        in_place = 1 + in_place * (1 / 3 < trial.betas[k] / before < 3)
        if in_place == len(free):
            break
    return trial


def first_guess(
    objective: Objective, prior: Sequence[Any], rough: NDArray, variance: float
) -> float:
    """The β at which the prior pulls on a `rough` model as hard as a misfit of this variance."""
    for term in prior:
        if term.is_denoiser:  # Its β is a variance, of each part of a complex number.
            return variance / (1 + np.iscomplexobj(objective.data)) / (term.scale or 1)
    pull = sum(_pull(term, rough) for term in prior)
    return variance * min(rough.size, objective.count) / pull if pull and variance else 1.0


def depends_on_beta(prior: Sequence[Any], rough: NDArray) -> bool:
    """Constraints alone do not, and a weight that follows a schedule is its own."""
    if any(term.is_smooth or term.is_denoiser for term in prior) or not rough.any():
        return True
    return any(not term.has_schedule and _pull(term, rough) for term in prior)


def _pull(term: Any, x: NDArray) -> float:
    """The rate at which its value grows with the size of x.

    Without weights, that is a short proximal step's move over its length. A constraint's step is
    the same at every length, so it has none.
    """
    y = term.output(x)
    if term.is_smooth:
        s = term.magnitudes(y)
        return term.scale * float(np.sum(term.weigh(s)[1] * s**2, dtype=float))
    held = term.unused().prox(y, 0.0)
    for step in norm(y) / math.sqrt(y.size) * np.logspace(-6, 14, 11):
        move = held - term.unused().prox(y, float(step))
        if norm(move) > 0.01 * norm(held) > 0:
            return abs(float(np.vdot(move, held).real)) / step
    return 0.0
