"""Where the search for β starts."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import random_signs
from invgd.noise.estimate import rough_level, white_level
from invgd.objective.data import DataTerm
from invgd.objective.losses import Losses, fixed_loss
from invgd.objective.problem import Problem
from invgd.objective.proximal import ProximalPart
from invgd.objective.regularizer import Regularizer
from invgd.operators.blur import Blur
from invgd.operators.nonlinear import predict
from invgd.solvers.start import rough_model

_LEAST_OF_ROUGH = 0.1
_SMALL_MOVE, _MOST_DECADES = 0.05, 14


def with_noise_level(problem: Problem) -> Problem:
    """The problem with `sigma` read off the data, where they are a grid with white noise on it."""
    if problem.loss is not None or np.iscomplexobj(problem.data):
        return problem
    sigma, weights = problem.sigma, problem.weights
    if sigma is None and problem.operator is None and (weights is None or weights.dtype == bool):
        sigma = white_level(problem.data.reshape(problem.dims), weights)
    if sigma == 0:  # Even exact data leave the regularizer to fill what they do not see.
        sigma = 1e-4 * float(problem.data.std(dtype=np.float64)) or 1.0
    return problem if sigma == problem.sigma else problem.replace(sigma=sigma)


def read_noise_level(term: DataTerm) -> float:
    """From the data alone, which is right if the operator smooths, and else too high."""
    valid = None if term.weights is None else term.weights > 0
    shape = max(term.data.shape, () if term.operator is None else term.operator.dimsd, key=len)
    white = white_level(term.data.real.reshape(shape), valid)
    scale = 1.0 if valid is None else float(term.weights[valid].mean()) ** 0.5
    return scale * (white or rough_level(term.data, valid)) or 1.0


def first_guess(problem: Problem, start: NDArray, residual: NDArray | None = None) -> float:
    """The β at which the regularizer pulls on `start` as hard as the noise does.

    A `residual` shows the noise under a robust loss.
    """
    weights = problem.weights
    valid = None if weights is None else weights > 0
    scale = 1.0 if weights is None else float(weights[valid].mean())
    if problem.loss is None or isinstance(problem.loss, Losses):
        data = problem.data
        if not (problem.operator is None or isinstance(problem.operator, Blur)):
            level = np.full_like(start, start.mean())  # Which would pass for noise.
            data = data - predict(problem.operator, level).reshape(data.shape)
        rough = rough_level(data, valid) * scale**0.5
        # A search is quick from above, and the operator's errors may be far above a given σ.
        sigma = rough if problem.sigma is None else max(problem.sigma, _LEAST_OF_ROUGH * rough)
        noise_pull = (sigma or 1e-2 * float(np.abs(problem.data).max()) or 1.0) ** 2
    elif problem.loss == "poisson":
        noise_pull = scale * np.count_nonzero(problem.data) / problem.count or 1.0
    else:  # Outliers count too, so let the jumps between data stand in for the residuals.
        values = problem.data if residual is None else residual.reshape(problem.data.shape)
        values = values.ravel() if valid is None else values[valid]
        jumps = np.abs(np.diff(values) if residual is None else values)
        noise_pull = scale * float(np.mean(jumps**2 * fixed_loss(problem).weight(jumps))) or 1.0
        if problem.operator is None:  # The regularizer has to pull as hard on those jumps.
            start = problem.data.ravel()
    if problem.has_denoiser:  # Its β is a variance, of each part of a complex number.
        scale = next(part.scale for part in problem.proximal if part.prior.is_denoiser)
        return noise_pull / (1 + np.iscomplexobj(problem.data)) / (scale or 1)
    pull = _pull(problem, start)
    if problem.unknowns:  # The start holds the others' signal too, so try one that holds noise.
        pull = min(pull or np.inf, _pull(problem, noise_pull**0.5 * random_signs(start.size)))
    return noise_pull * min(start.size, problem.count) / pull if pull > 0 else 1.0


def roughness(prior: Regularizer, x: NDArray) -> float:
    """The size of what a prior penalises in x. A constraint penalises nothing."""
    x = x.ravel()
    outputs = [part.output(x) for part in prior.parts]
    for part in prior.proximal:
        if part.prior.is_denoiser or part.finite_value(y := part.output(x)) or not prior.parts:
            outputs.append(x - x.mean() if part.operator is None else y)
    return sum(float(np.linalg.norm(each)) for each in outputs)


def _pull(problem: Problem, x: NDArray) -> float:
    """The rate at which the regularizer's value grows with the size of x."""
    pull = sum((_proximal_pull(part, x) for part in problem.proximal), 0.0)
    for part in problem.parts:
        s = part.magnitudes(part.output(x))
        pull += part.scale * float(np.sum(part.weigh(s)[1] * s**2, dtype=float))
    return pull


def depends_on_beta(problem: Problem, start: NDArray) -> bool:
    """Constraints alone do not."""
    for part in problem.proximal:
        if getattr(part.prior, "has_schedule", False):
            raise ValueError(
                f"the weight of {part.prior!r} follows a schedule, so beta cannot be chosen for "
                f"it: give beta"
            )
    x = rough_model(problem, start) if problem.proximal else start
    if problem.parts or problem.has_denoiser or not x.any():
        return True
    return any(_proximal_pull(part, x) for part in problem.proximal)


def _proximal_pull(part: ProximalPart, x: NDArray) -> float:
    """The rate at which its value grows with the size of x; zero for a constraint.

    A proximal step that moves x a little gives the slope: the move over the step's weight.
    """
    x = part.output(x.ravel())
    size = float(np.linalg.norm(x - x.mean()) or np.linalg.norm(x))
    if not (size and part.scale):
        return 0.0

    def move(weight: float) -> NDArray:
        return x - part.unused().step(x, weight)

    x = x - move(0.0)  # Into any constraint that is part of it.

    weight = size / math.sqrt(x.size)
    moved = move(weight)
    is_far = bool(np.linalg.norm(moved) > _SMALL_MOVE * size)
    for _ in range(_MOST_DECADES):
        weight *= 0.1 if is_far else 10.0
        moved = move(weight)
        if (np.linalg.norm(moved) > _SMALL_MOVE * size) != is_far:
            break
    if np.linalg.norm(moved) <= 1e-5 * size:
        return 0.0
    return abs(float(np.vdot(moved, x).real)) / weight
