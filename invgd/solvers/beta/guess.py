"""A β of the right units, from which the walk finds its way."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.problem import Problem
from invgd.objective.proximal import ProximalPart
from invgd.objective.regularizer import Regularizer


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
