"""Choosing the weights of one prior or several, at fixed noise levels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.problem import Problem
from invgd.objective.proximal import ProximalPart
from invgd.objective.regularizer import Regularizer
from invgd.operators.nonlinear import predict
from invgd.solvers.beta.freedom import Trial
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.path import Walk, penalty_of
from invgd.solvers.fit import Fit
from invgd.solvers.path import BetaPath
from invgd.solvers.run import residual_of
from invgd.solvers.start import flat_start, rough_model

_MOST_ROUNDS = 4


def chosen_weights(
    levelled: Levelled, fit: Fit, start: NDArray, free: Sequence[int], rule: Any
) -> tuple[Trial, BetaPath]:
    """The fit with the weights in `free` chosen, and the path on which they last moved together."""
    whole = levelled.whole()
    flat, rough = flat_start(whole, start), rough_model(whole, start)
    residual = residual_of(whole, predict(whole.operator, flat))
    variance, betas = levelled.pull(residual) / whole.count, list(whole.betas)
    for k in free:
        betas[k] = first_guess(whole, whole.priors[k], rough, variance)
    trial = levelled.with_betas(betas).trial(fit, start, residual)
    trial = _balanced(trial, free) if len(free) > 1 else trial
    walk = Walk(trial, free, 0.5 if trial.gauge.is_robust else 1)  # Outliers enter at a cliff.
    # A denoiser never turns flat, and its first guess is as near to that as it comes.
    walk.to_the_end(highest=0 if whole.has_denoiser else 40, flat=None if len(free) > 1 else flat)
    path = walk.choose(rule)
    return walk.fitted(path.chosen), path


def _balanced(trial: Trial, free: Sequence[int]) -> Trial:
    """Coordinate descent: all the weights together, and then each alone until none moves."""

    def best(trial: Trial, moving: Sequence[int]) -> Trial:
        walk = Walk(trial, moving, finest=2)
        walk.to_the_end()
        return walk.fitted(walk.choose("auto").chosen)

    trial = best(trial, free)
    problem, x, in_place = trial.state.run.problem, trial.state.run.model(), 0
    # The order in which the priors were listed must not matter.
    order = sorted(free, key=lambda k: -problem.betas[k] * penalty_of(problem.priors[k], x))
    for k in order * _MOST_ROUNDS:
        before, trial = trial.betas[k], best(trial, [k])
        in_place = 1 + in_place * (1 / 3 < trial.betas[k] / before < 3)
        if in_place == len(free):
            break
    return trial


def first_guess(problem: Problem, prior: Regularizer, rough: NDArray, variance: float) -> float:
    """The β at which the prior pulls on a `rough` model as hard as a misfit of this variance."""
    for part in prior.proximal:
        if part.prior.is_denoiser:  # Its β is a variance, of each part of a complex number.
            return variance / (1 + np.iscomplexobj(problem.data)) / (part.scale or 1)
    pull = sum((_pull(part, rough) for part in prior.proximal), 0.0)
    for each in prior.parts:
        s = each.magnitudes(each.output(rough))
        pull += each.scale * float(np.sum(each.weigh(s)[1] * s**2, dtype=float))
    return variance * min(rough.size, problem.count) / pull if pull and variance else 1.0


def depends_on_beta(prior: Regularizer, rough: NDArray) -> bool:
    """Constraints alone do not, and a weight that follows a schedule is its own."""
    if prior.parts or any(part.prior.is_denoiser for part in prior.proximal) or not rough.any():
        return True
    return any(not part.prior.has_schedule and _pull(part, rough) for part in prior.proximal)  # type: ignore[attr-defined]


def _pull(part: ProximalPart, x: NDArray) -> float:
    """The rate at which its value grows with the size of x: a short step's move over its weight.

    A constraint's step is the same for every weight, so it has none.
    """
    y = part.output(x.ravel())
    held = part.unused().step(y, 0.0)
    for weight in norm(y) / math.sqrt(y.size) * np.logspace(-6, 14, 11):
        move = held - part.unused().step(y, float(weight))
        if norm(move) > 0.01 * norm(held) > 0:
            return abs(float(np.vdot(move, held).real)) / weight
    return 0.0
