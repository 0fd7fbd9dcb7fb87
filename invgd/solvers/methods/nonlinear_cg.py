"""The nonlinear conjugate gradients that the paper compares its step rules with."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from invgd.linalg import backend
from invgd.objective.frozen.state import State
from invgd.solvers.methods.descent import (
    Descent,
    Gradients,
    Move,
    exact_move,
    preconditioned_gradients,
)

# Below two, a step still lowers an objective that its frozen quadratic bounds from above.
_MOST_STRETCH = 1.9


@dataclass(frozen=True, kw_only=True)
class NonlinearCG(Descent):
    """Nonlinear conjugate gradients (Polak and Ribière, 1969). With H frozen at xᵏ,

        dᵏ = gᵏ + max(0, gᵏᴴ(gᵏ − gᵏ⁻¹) / ‖gᵏ⁻¹‖²)·dᵏ⁻¹,    xᵏ⁺¹ = xᵏ − (gᵏᴴdᵏ / dᵏᴴHdᵏ)·dᵏ.

    Args:
        tol: Stop when ‖Δx‖/‖x‖ falls below this. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take.
        preconditioner: As for `GradientDescent`.
        stretch: Lengthen each step by the factor by which the last one fell short, up to nearly
            two. Frozen weights overstate the curvature at edges, so this saves steps. The
            paper's method is without it.
    """

    stretch: bool = False

    def moves(self, state: State) -> Iterator[Move]:
        gradients = preconditioned_gradients(state, self.preconditioner)
        return conjugate_moves(state, gradients, self.stretch)


def conjugate_moves(state: State, gradients: Gradients, stretches: bool) -> Iterator[Move]:
    direction = last_gradient = np.zeros(state.x.shape, state.x.dtype)
    last_norm = last_slope = math.inf
    stretch = 1.0
    for gradient, downhill in gradients:
        norm, overlap = backend.dots(downhill, gradient, last_gradient)
        slope_left = backend.dot(gradient, state.restrict(direction))
        if norm == 0:
            yield Move(direction, 0.0, 0.0)
            continue
        memory = max(0.0, (norm - overlap) / last_norm)
        if memory * slope_left < -norm / 2:  # The new direction would barely descend.
            memory = 0.0
        if stretches:
            share_gone = max(1 - slope_left / last_slope, 0.1)
            stretch = min(max(stretch / share_gone, 1.0), _MOST_STRETCH)
        backend.scale_and_add(direction, memory, downhill)
        last_gradient, last_norm, last_slope = gradient, norm, norm + memory * slope_left
        del downhill
        yield exact_move(state, gradient, direction, stretch)
