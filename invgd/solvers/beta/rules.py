"""The rules for β, "auto" and "discrepancy"."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.objective.losses import Losses
from invgd.solvers.beta import doubts
from invgd.solvers.beta.correlation import low_frequency_variance
from invgd.solvers.beta.curve import Curve
from invgd.solvers.beta.outliers import beta_among_outliers
from invgd.solvers.beta.points import Assessor
from invgd.solvers.beta.risk import Trials
from invgd.solvers.beta.search import match_misfit

FEWEST_DATA = 30
_SCATTER = 1.3  # The standard deviations of the noise's own norm that "discrepancy" allows for.
_MOST_ABOVE_AUTO = 1e6

# Set on the CT, MRI and inpainting of benchmarks/quality.py, and on a captured sinogram of a tooth.
# The data barely see what an operator damps, so the β that predicts them best smooths the model a
# little too much.
_UNSEEN_DETAIL = 0.85
# Factors on the variance that the misfit implies. Beside a given σ it is less, for the fit's bias.
# Errors that are known only by their misfit are seldom independent, and a fit follows them more.
_TRUST_BESIDE_SIGMA, _TRUST_ALONE, _TRUST_OVER_SIGMA = 0.85, 1.05, 1.3
_MORE_THAN_GIVEN = 1.5  # Beyond chance, a variance this many times as large is worth telling of.


class Choice(NamedTuple):
    beta: float
    sigma: float | None  # As given, found or raised.
    doubts: list[str]


def choose_beta(
    trials: Trials,
    guess: float,
    start: NDArray,
    limits: tuple[float, float] | None = None,
    effort: Callable[[], float] = lambda: 0,
) -> Choice:
    """By the rule that the problem names. `start` is a rough model; `effort` is `Assessor`'s."""
    problem, limits = trials.problem, limits or (1e-13 * guess, 1e16 * guess)
    if problem.beta == "discrepancy" and (problem.is_robust or isinstance(problem.loss, Losses)):
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    if problem.sigma is None and problem.loss != "poisson" and trials.count < FEWEST_DATA:
        raise ValueError(
            f"{trials.count} data are too few to tell the noise level: give sigma or beta"
        )
    assess = Assessor(trials, start, effort)
    if problem.is_robust:
        beta, point = beta_among_outliers(assess, guess, limits)
        return Choice(beta, problem.sigma, [doubts.NO_SIGNAL] * point.is_flat)
    choice, correlation = _least_risk(assess, guess, limits)
    if problem.beta == "auto" or doubts.NO_SIGNAL in choice.doubts:
        return choice

    expected = trials.count * (choice.sigma or 0) ** 2
    if problem.loss == "poisson":
        expected = float(np.sum(trials.weights * trials.variances, dtype=float))
    numbers = trials.count * (1 + np.iscomplexobj(trials.data)) / correlation
    target = expected * (1 + _SCATTER * math.sqrt(2 / numbers))
    beta = choice.beta  # Never below it, where a misfit that σ cannot explain would lead.
    if trials.squared_misfit(beta) < target:
        beta = match_misfit(trials, target, beta, (beta, min(_MOST_ABOVE_AUTO * beta, limits[1])))
    return choice._replace(beta=beta)


def _least_risk(
    assess: Assessor, guess: float, limits: tuple[float, float]
) -> tuple[Choice, float]:
    """The choice, and the noise's power at low frequencies over its variance."""
    trials, problem = assess.trials, assess.trials.problem
    given = trials.gain if problem.loss == "poisson" else (problem.sigma or 0.0) ** 2
    curve = Curve(assess, trials.count, given, guess, limits)
    has_errors = _allow_for_errors(curve, given, trials.count)
    is_correlated = _allow_for_correlation(curve, given)
    place = curve.best()
    implied = curve.noise_variance(place)
    sigma, told = problem.sigma, doubts.of_place(curve, place, is_known=bool(given))
    if has_errors:
        told.insert(0, doubts.more_misfit(math.sqrt(implied / given), problem.sigma))
    elif is_correlated:
        told.insert(0, doubts.CORRELATED)
    if problem.loss != "poisson" and (has_errors or sigma is None):
        sigma = math.sqrt(implied)
    beta = curve.beta(place) * (
        1 if problem.operator is None or problem.has_denoiser else _UNSEEN_DETAIL
    )
    return Choice(beta, sigma, told), max(curve.variance / (given or implied or 1), 1)


def _allow_for_errors(curve: Curve, given: float, count: int) -> bool:
    """Set how far the curve trusts the misfit. Returns whether that is well above the noise."""
    curve.trust = _TRUST_BESIDE_SIGMA if given else _TRUST_ALONE
    place = curve.best()
    implied = curve.implied_variance(curve.points[place])
    if not 0 < given < implied:
        return False
    if implied <= given * _MORE_THAN_GIVEN * (1 + 2 * math.sqrt(2 / count)):
        curve.trust *= curve.is_mostly_spare(place)
        return False
    curve.trust = _TRUST_OVER_SIGMA * curve.shows_its_errors(place)
    return bool(curve.trust)


def _allow_for_correlation(curve: Curve, given: float) -> bool:
    """Raise the variance to the noise's power where β acts. Returns whether it mattered."""
    place, is_correlated = curve.best(), False
    if curve.points[place].bands is None:
        return False
    judged = place if given else curve.resting_place(place)
    while True:
        level = low_frequency_variance(curve.points[judged].bands, given, is_correlated)
        used = max(curve.variance, curve.implied_variance(curve.points[place]))
        if level is None or level < _TRUST_OVER_SIGMA * used:
            return is_correlated
        curve.variance, before = level, place
        judged = place = curve.best()
        if not is_correlated and place <= before:
            curve.variance = given
            return False
        is_correlated = True
