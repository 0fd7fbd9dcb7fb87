"""Iteratively reweighted least squares, which the paper calls lagged diffusivity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg import backend
from invgd.objective.frozen.state import State
from invgd.solvers.methods.descent import Descent, Move, exact_move
from invgd.solvers.methods.preconditioning import FrozenInverse

_MAX_INNER = 5000


@dataclass(frozen=True, kw_only=True)
class IRLS(Descent):
    """Lagged diffusivity (Vogel and Oman, 1996). With L frozen at xᵏ, solve

        (AᴴWA + βL) xᵏ⁺¹ = AᴴWb

    by preconditioned conjugate gradients, until the residual has fallen to `inner_tol`.

    Args:
        tol: Stop when ‖Δx‖/‖x‖ falls below this. `0` runs exactly `max_iter` iterations.
        max_iter: The most systems to solve.
        preconditioner: As for `GradientDescent`.
        inner_tol: The factor by which CG reduces the residual of each system.
    """

    max_iter: int = 200
    preconditioner: Any = "auto"
    inner_tol: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if check.positive("inner_tol", self.inner_tol) >= 1:
            raise ValueError(f"inner_tol must be below 1, got {self.inner_tol}")

    def moves(self, state: State) -> Iterator[Move]:
        preconditioner = FrozenInverse(self.preconditioner, state, is_reused=True)
        work = np.empty((4, state.x.size), state.x.dtype)
        while True:
            gradient = state.gradient()
            preconditioner.refresh()
            count = _conjugate_gradients(state, preconditioner, gradient, self.inner_tol, *work)
            yield exact_move(state, gradient, work[0])._replace(notes={"inner_iterations": count})


def _conjugate_gradients(
    state: State,
    preconditioner: FrozenInverse,
    target: NDArray,
    tol: float,
    solution: NDArray,
    residual: NDArray,
    direction: NDArray,
    image: NDArray,
) -> int:
    """Solve (frozen Hessian)·solution = target, and return the number of iterations.

    SciPy's CG would allocate at every step, sum float32 in float32 and wake the threads of BLAS.
    """
    solution[:], direction[:], residual[:] = 0, 0, target
    squared_residual = backend.dot(residual, residual)
    goal, last_slope = tol**2 * squared_residual, np.inf
    for count in range(_MAX_INNER):
        if not squared_residual > goal:
            return count
        downhill = state.restrict(preconditioner(residual))
        slope = backend.dot(residual, downhill)
        backend.scale_and_add(direction, slope / last_slope, downhill)
        curvature = backend.dot(direction, state.apply(direction, image))
        if not (curvature > 0 and slope > 0):  # Rounding has won, or an operator is at fault.
            if count == 0:
                solution[:] = downhill
            return count
        backend.add_scaled(solution, slope / curvature, direction)
        squared_residual = backend.add_scaled(residual, -slope / curvature, image)
        last_slope = slope
    return _MAX_INNER
