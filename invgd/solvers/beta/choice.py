"""Choosing β for `solve`: on which problem, by which solver, and for several sets of data."""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.noise import Noise
from invgd.objective.data import slices
from invgd.objective.losses import fixed_loss
from invgd.objective.problem import Problem
from invgd.solvers.beta.fitter import Fitter
from invgd.solvers.beta.guess import (
    depends_on_beta,
    first_guess,
    read_noise_level,
    with_noise_level,
)
from invgd.solvers.beta.risk import Trials
from invgd.solvers.beta.rules import Choice, choose_beta
from invgd.solvers.beta.sample import sampled
from invgd.solvers.methods.admm import is_direct
from invgd.solvers.run import Solver
from invgd.solvers.start import rough_model

_MOST_FOR_DENOISER = 256  # Beside the guess. Its result never turns flat, to end the search.
_MOST_REWEIGHTINGS, _SAME_LEVEL = 3, 1.15


def with_beta_chosen(problem: Problem, solver: Solver, start: NDArray, is_lenient: bool) -> Problem:
    """The problem with a number for β, and the noise level that goes with it."""
    if not depends_on_beta(problem, start):
        return problem.replace(beta=1.0)
    if (sigma := _level_for_our_denoiser(problem)) is not None:
        return problem.replace(beta=sigma**2 / problem.proximal[0].scale, sigma=sigma)
    if problem.terms:
        problem, choice = _for_several(problem, solver, start, is_lenient)
    else:
        choice = _chosen(problem, solver, start, is_lenient)[0]
        if problem.loss is None and problem.sigma != 0:
            problem = problem.replace(sigma=choice.sigma)
    for doubt in choice.doubts:
        check.warn(doubt)
    logging.getLogger("invgd").info("chose beta = %.4g with sigma = %s", *choice[:2])
    return problem.replace(beta=choice.beta)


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


def _chosen(
    problem: Problem, solver: Solver, start: NDArray, is_lenient: bool
) -> tuple[Choice, Trials]:
    problem = with_noise_level(problem)
    if problem.is_robust:  # Nudged data must not move the threshold.
        problem = problem.replace(loss=fixed_loss(problem))
    if solver.preconditioner is None or isinstance(solver.preconditioner, str):
        problem, start = sampled(problem, start)  # A user's preconditioner fits only the whole.
    fitter = Fitter(problem, solver, start, is_lenient)
    trials = Trials(problem, fitter, fitter.influence)
    rough = rough_model(problem, start)
    guess = 2 * first_guess(problem, rough)  # Too large a β is the quicker to try.
    limits = (1e-13 * guess, _MOST_FOR_DENOISER * guess) if problem.has_denoiser else None
    choice = choose_beta(trials, guess, rough, limits, lambda: fitter.effort)
    return choice, trials


def _for_several(
    problem: Problem, solver: Solver, start: NDArray, is_lenient: bool
) -> tuple[Problem, Choice]:
    """A noise level that is not given weighs its term, so it and β are found in turn."""
    unknown = [n for n, term in enumerate(problem.terms) if term.sigma is None and not term.loss]
    sigmas = list(problem.sigma)
    for number in unknown:
        sigmas[number] = read_noise_level(problem.terms[number])
    for _ in range(_MOST_REWEIGHTINGS):
        problem = problem.replace(sigma=sigmas)
        whole = problem.as_one_term()
        choice, trials = _chosen(
            whole.replace(sigma=None) if unknown else whole, solver, start, is_lenient
        )
        if not unknown:
            break
        fit, factors = trials.sensitivity(choice.beta), []
        for number in unknown:
            own = slices(problem.terms)[number]
            spare = max(np.count_nonzero(trials.weights[own]) - fit.leverage[own].sum(), 1)
            factors.append(float(np.linalg.norm(fit.residual[own])) / math.sqrt(spare) or 1.0)
            sigmas[number] *= factors[-1]
        if all(1 / _SAME_LEVEL < factor < _SAME_LEVEL for factor in factors):
            break
    return problem, choice
