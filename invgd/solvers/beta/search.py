"""The choice of β, by a search along its logarithm, and the paper's closed formula."""

import functools
import logging
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.noise.patches import Patches
from invgd.noise.white import noise_level, rough_noise_level
from invgd.objective.losses import fixed_loss
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.solvers.beta.risk import Fit, Trials

FEWEST_DATA = 30
# The data barely see what an operator damps, so the β that predicts them best smooths the model a
# little too much.
_UNSEEN_DETAIL = 0.85
# Planted outliers show what too small a β costs better than what too large a one does.
_UNSEEN_SMOOTHING = 0.8
_COLLAPSED = 1e-4  # Of the first guess.


def estimate_beta(smoothed: ArrayLike, data: ArrayLike, regularizer: Regularizer) -> float:
    """The paper's β for denoising: the one that keeps the misfit of `smoothed` as it is.

    β = −‖m − b‖² / ⟨m − b, ∇R(m)⟩. It is about twice the β with the least error.

    Args:
        smoothed: m, the data after a few steps of `diffuse`.
        data: b, the noisy data.
        regularizer: R.
    """
    model = check.finite_array("smoothed", smoothed, allow_complex=True)
    noisy = check.finite_array("data", data, allow_complex=True)
    if not check.fits(model.shape, noisy.shape):
        raise ValueError(f"smoothed has shape {model.shape}, but data has shape {noisy.shape}")
    residual = model.ravel().astype(np.result_type(model, noisy, float)) - noisy.ravel()
    if not residual.any():
        return 0.0
    pull = -float(np.sum((residual.conj() * regularizer.gradient(model).ravel()).real))
    if pull <= 0:
        raise ValueError("smoothed must be a smoothed copy of data: the formula gives no β above 0")
    return float(np.sum(np.abs(residual) ** 2)) / pull


def choose_beta(
    problem: Problem,
    fit: Fit,
    guess: float,
    *,
    ratio: float = 2.0,
    lowest: float = 0.0,
    highest: float = math.inf,
) -> tuple[float, float | None]:
    """The β that `problem.beta` names, and the noise level, given or found.

    The search starts at `guess`, ends on a lattice of factor `ratio`, and stays within the limits.
    """
    trials = Trials(problem, fit)
    if problem._is_robust:  # Its error climbs a cliff just below the best β.
        ratio = math.sqrt(ratio)
    limits = max(lowest, 1e-8 * guess), min(highest, 1e6 * guess)
    sigma = problem.sigma
    if sigma is None and problem.loss != "poisson" and trials.count < FEWEST_DATA:
        raise ValueError(
            f"{trials.count} data are too few to tell the noise level: give sigma or beta"
        )
    if problem.beta == "auto" or (sigma is None and problem.loss is None):
        beta = minimise(trials.risk, guess, ratio, limits)
        if problem.loss == "poisson" and beta < _COLLAPSED * guess:
            check.warn(
                "the data are noisier than photon counts, so a cautious beta is used: for "
                "loss='poisson', subtract the camera's offset and divide by its gain"
            )
            beta = guess
        if trials.sigma_at:
            sigma = trials.sigma_at[min(trials.sigma_at, key=lambda at: abs(math.log(at / beta)))]
        if problem._is_robust:
            beta *= _UNSEEN_SMOOTHING
        elif problem.operator is not None:
            beta *= _UNSEEN_DETAIL
        guess = beta
    if problem.beta == "discrepancy":
        beta = match_misfit(trials, _expected_misfit(trials, sigma), guess, limits)
    logging.getLogger("invgd").info("chose beta = %.4g with sigma = %s", beta, sigma)
    return beta, sigma


def with_noise_level(problem: Problem) -> Problem:
    """The problem with `sigma` read off the data, where they are a grid with white noise on it."""
    if problem.loss is not None or np.iscomplexobj(problem.data):
        return problem
    sigma, weights = problem.sigma, problem.weights
    if sigma is None and problem.operator is None and (weights is None or weights.dtype == bool):
        sigma = noise_level(Patches.of(problem.data.reshape(1, *problem.dims), weights))
    if sigma == 0:  # Even exact data leave the regularizer to fill what they do not see.
        sigma = 1e-4 * float(problem.data.std(dtype=np.float64)) or 1.0
    return problem._with(sigma=sigma)


def first_guess(problem: Problem, start: NDArray) -> float:
    """The β at which the regularizer pulls on `start` as hard as the noise does."""
    weights = problem.weights
    valid = None if weights is None else weights > 0
    scale = 1.0 if weights is None else float(weights[valid].mean())
    if problem.loss is None:
        sigma = problem.sigma or rough_noise_level(problem.data, valid) * scale**0.5
        noise_pull = (sigma or 1e-2 * float(np.abs(problem.data).max()) or 1.0) ** 2
    elif problem.loss == "poisson":
        noise_pull = scale * np.count_nonzero(problem.data) / problem._count or 1.0
    else:  # Outliers count too, so let the jumps between data stand in for the residuals.
        jumps = np.abs(np.diff(problem.data.ravel() if valid is None else problem.data[valid]))
        noise_pull = scale * float(np.mean(jumps**2 * fixed_loss(problem).weight(jumps))) or 1.0
        if problem.operator is None:  # The regularizer has to pull as hard on those jumps.
            start = problem.data.ravel()
    pull = float(np.sum((start.conj() * problem.regularizer.gradient(start)).real, dtype=float))
    return noise_pull * min(start.size, problem._count) / pull if pull > 0 else 1.0


def minimise(
    score: Callable[[float], float], guess: float, ratio: float, limits: Sequence[float]
) -> float:
    """Walk downhill on the lattice guess·ratioᵏ, then take the vertex of a parabola."""
    lowest, highest = (math.log(limit / guess, ratio) for limit in limits)

    @functools.cache
    def at(k: int) -> float:
        return score(guess * ratio**k)

    best = 0
    while at(best) == math.inf and best + 1 <= highest:
        best += 1
    for way in (-1, 1):
        gone = 0
        while lowest <= best + way <= highest:
            # Far from the guess, try double strides first.
            far = best + 2 * way
            if gone >= 2 and lowest <= far <= highest and at(best) > at(far):
                best = far
            elif at(best) > at(best + way):
                best += way
            else:
                break
            gone += 1
    if not lowest + 1 <= best <= highest - 1:
        return guess * ratio**best
    left, middle, right = at(best - 1), at(best), at(best + 1)
    bend = left - 2 * middle + right
    return guess * ratio ** (best + (left - right) / (2 * bend) if 0 < bend < math.inf else best)


def _expected_misfit(trials: Trials, sigma: float | None) -> float:
    if trials.problem.loss == "poisson":
        return float(np.sum(trials.weights * trials.variances, dtype=np.float64))
    if trials.problem.loss is not None or sigma is None:
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    return trials.count * sigma**2


def match_misfit(trials: Trials, target: float, guess: float, limits: Sequence[float]) -> float:
    """Morozov's principle: the root of log(misfit / target), which rises with log β."""
    from scipy.optimize import brentq

    @functools.cache
    def excess(log_beta: float) -> float:
        gap = math.log(max(trials.squared_misfit(math.exp(log_beta)) / (target or 1), 1e-300))
        return 0.0 if abs(gap) < 2e-3 else gap

    here = math.log(guess)
    way = -1 if excess(here) > 0 else 1
    end, stride = math.log(limits[way > 0]), math.log(2)
    while here != end:
        there = here + way * stride if stride < abs(end - here) else end
        if excess(here) * excess(there) <= 0:
            return math.exp(brentq(excess, here, there, xtol=2e-3))
        here, stride = there, 1.5 * stride
    side = "above" if way < 0 else "below"
    check.warn(f"the misfit stays {side} the noise level for every beta tried; check sigma")
    return math.exp(end)
