"""How far a model is from a minimiser, in terms that its level and the units do not change."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.bounded import BoundedState
from invgd.objective.problem import Problem
from invgd.objective.state import State

WITHOUT_PRIOR = 1e-6  # With no regularizer, this share of the data's own pull stands in for it.


def optimality_of(problem: Problem, x: NDArray) -> float:
    """‖gradient‖ / ‖β∇R‖: at a minimiser the data balance the regularizer, however weak it is."""
    state = (State if problem.bounds is None else BoundedState)(problem, x.flatten())
    left = norm(state.gradient())
    if state.penalties:
        return share_of(left, norm(state.prior_gradient()))
    of_data = state.apply(state.x - state.x.mean(), np.empty_like(state.x))
    return share_of(left, WITHOUT_PRIOR * norm(of_data))


def share_of(part: float, whole: float) -> float:
    return part / whole if whole else math.inf if part else 0.0
