"""How far a model is from a minimiser, in terms that its level and the units do not change.

At a minimiser the data and the regularizer pull equally hard in opposite ways. The gradient is
what is left of the two, and it is measured beside the regularizer's pull, however weak that is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.objective.bounded import BoundedState
from invgd.objective.problem import Problem
from invgd.objective.state import State

_WITHOUT_PRIOR = 1e-6  # With no regularizer, this share of the data's own pull stands in for it.


class Scales(NamedTuple):
    rounding: float  # The norm of the error that rounding leaves in the gradient.
    stand_in: float  # For the regularizer's pull, if there is none.


def norm(v: NDArray) -> float:
    return math.sqrt(vectors.dot(v, v))


def measure_scales(state: State) -> Scales:
    """Rounding shows where the Hessian is not linear, in whatever precision the operator uses."""
    once, scaled = (state.apply(f * state.x, np.empty_like(state.x)) / f for f in (1.0, 1.3))
    least = float(np.finfo(state.dtype).eps) * norm(once)
    stand_in = 0.0
    if not state.penalties:
        stand_in = _WITHOUT_PRIOR * norm(state.apply(state.x - state.x.mean(), np.empty_like(once)))
    return Scales(max(norm(once - scaled), least), stand_in)


def optimality_of(problem: Problem, x: NDArray) -> float:
    """The measure for a model that any solver has given."""
    state = (State if problem.bounds is None else BoundedState)(problem, x.flatten())
    left = norm(state.gradient())
    pull = norm(state.prior_gradient()) if state.penalties else measure_scales(state).stand_in
    return left / pull if pull else math.inf if left else 0.0
