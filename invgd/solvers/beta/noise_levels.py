"""Noise levels from the residual: σ² = Σ w·|r|² / (m − df) for each set of m data.

They weigh several sets against each other, and set a robust loss's threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.objective.data import slices
from invgd.objective.losses import LEAST_LEVEL, first_level, fixed_loss, loss_term
from invgd.objective.penalties import adapts
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.beta.freedom import OUTLIER, Gauge, Trial
from invgd.solvers.fit import Fit
from invgd.solvers.run import residual_of

_MOST_FITS = 30

#: σ for some of the sets of data, by their numbers.
Levels = dict[int, float]


def sets_of(problem: Problem) -> list[Any]:
    return list(problem.terms or [problem])


def open_levels(problem: Problem) -> list[int]:
    """The sets whose σ is left out, although the objective depends on it."""
    return [
        number
        for number, term in enumerate(sets_of(problem))
        if term.sigma is None and term.loss != "poisson" and (problem.terms or adapts(term.loss))
    ]


def with_levels(problem: Problem, levels: Levels) -> Problem:
    sigmas = [levels.get(number, term.sigma) for number, term in enumerate(sets_of(problem))]
    return problem.replace(sigma=sigmas if problem.terms else sigmas[0]) if levels else problem


def level_of(problem: Problem, number: int, residual: NDArray, leverages: NDArray) -> float | None:
    """Of one set, from all the data's residual; `None` if the fit leaves none of them spare."""
    term, where = sets_of(problem)[number], slices(sets_of(problem))[number]
    weights = np.ones(term.data.size) if term.weights is None else term.weights.ravel()
    squares = (weights * np.abs(residual[where]) ** 2)[weights > 0].astype(float)
    freedom = leverages[where].sum(dtype=float) / (1 + np.iscomplexobj(problem.data))
    if squares.size - freedom < 0.5:
        return None
    variance = squares.sum() / (squares.size - freedom)
    if term.loss is not None:  # From the median up, take in all that are then no outliers.
        squares.sort()
        spare = np.maximum(np.arange(1, squares.size + 1) - freedom, 0.5)
        variances = np.cumsum(squares) / spare
        is_last = np.append(squares[1:], np.inf) > OUTLIER**2 * variances
        is_last[: min(int(squares.size + freedom) // 2, squares.size - 1)] = False
        variance = variances[np.argmax(is_last)]
    return max(float(variance) ** 0.5, LEAST_LEVEL * first_level(term))


def as_one_set(problem: Problem, levels: Levels) -> Problem:
    """With these levels in its weights and thresholds. It has a σ only if that was given."""
    whole = with_levels(problem, levels).as_one_term()
    sigma = None if levels else whole.sigma
    if sigma == 0:  # Even exact data leave the regularizer to fill what they do not see.
        sigma = 1e-4 * float(whole.data.std(dtype=np.float64)) or 1.0
    return whole.replace(loss=fixed_loss(whole), sigma=sigma)


def first_trial(
    problem: Problem,
    levels: Levels,
    fit: Fit,
    x: NDArray,
    residual: NDArray | None = None,
    is_scored: bool = True,
) -> Trial:
    """One that has taken no step from the flat x. A `residual` shows the size of the noise."""
    whole = as_one_set(problem, levels)
    residual = residual_of(whole, predict(whole.operator, x)) if residual is None else residual
    fit = replace(fit, problem=whole)
    state = fit.start(whole.betas, x)
    gauge = Gauge(fit, state.run, x, residual, slices(sets_of(problem)))
    spoilt = gauge.spoilt(residual, gauge.first.variance) if is_scored and gauge.is_robust else None
    return Trial(gauge, state, gauge.first, spoilt)


def found_levels(problem: Problem, levels: Levels, trial: Trial) -> Levels:
    if not levels:
        return levels
    residual, leverages = trial.state.run.residual(), trial.gauge.leverages(trial.state)
    return {k: level_of(problem, k, residual, leverages) or level for k, level in levels.items()}


def apart(levels: Levels, others: Levels) -> float:
    return max((abs(math.log(others[k] / levels[k])) for k in levels), default=0.0)


def settled(
    problem: Problem,
    levels: Levels,
    fit: Fit,
    x: NDArray,
    trial: Trial | None,
    following: Sequence[int] = (),
) -> tuple[Problem, Levels, Trial]:
    """Fit and take the levels in turn, until they stay. `trial` is a fit at these levels, if any.

    The weights of the priors in `following` keep their balance with the data.
    """
    for fits_left in reversed(range(_MOST_FITS)):
        trial = trial or first_trial(problem, levels, fit, x, is_scored=False).at(
            problem.betas, patience=8
        )
        found, run = found_levels(problem, levels, trial), trial.state.run
        if not fits_left or apart(levels, found) < (
            0.1 if following else 1e-3 if run.is_exact else 0.02
        ):
            break
        old, new = (
            pull_of_data(as_one_set(problem, each), run.residual()) for each in (levels, found)
        )
        factor = new / old if old else 1.0
        problem = problem.with_betas(
            [w * factor if k in following else w for k, w in enumerate(problem.betas)]
        )
        levels, x, trial = found, run.model().flatten(), None
    return problem, levels, trial


def pull_of_data(problem: Problem, residual: NDArray) -> float:
    """Σ W·|r|², with the weights that the loss has at this residual."""
    predicted = residual + problem.data.ravel()
    loss = loss_term(problem.replace(background=None), predicted.dtype)
    loss.freeze(predicted)
    return float(np.sum(loss.information(predicted) * np.abs(residual) ** 2, dtype=float))
