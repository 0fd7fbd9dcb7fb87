"""How far a model is from a minimiser, in terms that its level and the units do not change."""

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import norm
from invgd.objective.frozen.bounded import BoundedState
from invgd.objective.frozen.state import State
from invgd.objective.lower import Objective
from invgd.solvers.stopping import share_of

WITHOUT_PRIOR = 1e-6  # With no regularizer, this share of the data's own pull stands in for it.


def optimality_of(objective: Objective, x: NDArray) -> float:
    """‖gradient‖ / ‖β∇R‖: at a minimiser the data balance the regularizer, however weak it is."""
    state = (BoundedState if objective.bounds else State)(objective, x.copy())
    left = norm(state.gradient())
    if state.penalties:
        return share_of(left, norm(state.prior_gradient()))
    of_data = state.apply(state.x - state.x.mean(), np.empty_like(state.x))
    return share_of(left, WITHOUT_PRIOR * norm(of_data))
