"""Newton's method for a small problem, between updates of the multipliers."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.objective.bounded import BoundedState
from invgd.objective.penalties import Quadratic
from invgd.objective.state import State
from invgd.operators.nonlinear import NonlinearOperator
from invgd.solvers.methods.box import Inverse, box_minimum
from invgd.solvers.methods.dense import DenseHessian
from invgd.solvers.methods.descent import Step, rounding_of_value
from invgd.solvers.optimality import norm
from invgd.solvers.preconditioners.choice import Probes
from invgd.solvers.run import AT_PRECISION

# Set on Hansen's test problems with total variation.
_FALL, _NEWTON_STEPS = 0.3, 6  # A round ends when the gradient has fallen so, or after these.
_NEWTON_WIDTHS = 1.0, 3e-3, 1e-6  # At first, after a nearby solve, and at least.
_FIRST_DAMPING, _SMALL_DAMPING = 0.03, 1e-5


class Newton:
    """Newton's steps on the dense Hessian, damped towards those of IRLS while they overshoot.

    The kinks are sharpened after each round that has found its minimum.
    """

    accuracy = 0.1

    def __init__(self, state: State, probes: Probes, is_warm: bool) -> None:
        self.width = _NEWTON_WIDTHS[is_warm]
        self.hessian = DenseHessian(state, probes)
        self._state, self._damping, self._length = state, _FIRST_DAMPING, math.inf
        self._is_nonlinear = isinstance(state.problem.operator, NonlinearOperator)
        self._factored: tuple[Any, Any] = None, None
        self._is_quadratic = not state.data_term_varies and all(
            type(term.part.penalty) is Quadratic for term in state.penalties
        )
        self.gradient_norm, self._count = math.inf, 0

    def round(self, is_lenient: bool) -> Iterator[Step]:
        state, first = self._state, norm(self._state.gradient())
        for _ in range(_NEWTON_STEPS):
            gradient, self._count = state.full_gradient(), self._count + 1
            direction = self._direction(gradient)
            self._length = norm(direction)
            self.hessian.took(-direction)
            step = self._search(direction, float(as_real(gradient) @ as_real(direction)))
            self._damping = min(max(self._damping * (0.2 if step == 1 else 3), 1e-12), 1)
            self.gradient_norm = norm(state.gradient())
            yield AT_PRECISION if step is None else (step, step * self._length)
            is_done = self.gradient_norm < _FALL * first or self._length < 1e-9 * state.size
            if step == 1 and (is_done or self._is_quadratic):
                self.width = max(0.1 * self.width, _NEWTON_WIDTHS[-1])
                return

    @property
    def is_spent(self) -> bool:
        """Whether it has taken far more steps than it should need, and they are dear."""
        return self._count > np.clip(4e8 / as_real(self._state.x).size ** 2, 80, 1000)

    def objective_changed(self) -> None:
        pass

    def distance(self) -> float:
        """From the minimiser, judged by the last full step, which damping shortens."""
        return (
            3 * self._length * (1 if self._is_quadratic else max(self._damping / _SMALL_DAMPING, 1))
        )

    def _direction(self, gradient: NDArray) -> NDArray:
        state, hessian = self._state, self._damped_hessian()
        if not isinstance(state, BoundedState):
            if not np.array_equal(hessian, self._factored[0]):
                self._factored = hessian, Inverse(hessian)
            inverse = self._factored[1]
            while inverse.is_singular and self._damping < 1 and not self._is_quadratic:
                self._damping = min(1e3 * self._damping, 1)
                inverse = Inverse(self._damped_hessian())
            return inverse(as_real(gradient)).view(gradient.dtype)
        low, high = state.low - state.x, state.high - state.x
        move = box_minimum(hessian, gradient, low, high)
        # A little too far, so that clipping puts them exactly on their bounds.
        return -np.where((move == low) | (move == high), move * (1 + 1e-12), move)

    def _damped_hessian(self) -> NDArray:
        hessian = self.hessian.matrix(self._damping)
        if self._is_nonlinear:  # Levenberg's damping.
            hessian[np.diag_indices_from(hessian)] += self._damping**2 * hessian.diagonal().mean()
        return hessian

    def _search(self, direction: NDArray, slope: float) -> float | None:
        """Armijo's backtracking; `None` if no step lowers the objective."""
        state, step = self._state, 1.0
        if not slope > 0:
            return None
        before = state.value
        # An adaptive threshold moves the objective itself.
        slack = rounding_of_value(state) + state.adaptive * 0.1 * abs(before)
        state.move(step, direction)
        while not state.value <= before - 0.1 * step * slope + slack:
            rise = state.value - before + step * slope
            shorter = step * min(max(step * slope / (2 * rise), 0.1), 0.6)
            if not shorter > 1e-12:
                state.retreat(step, 0.0, direction)
                return None
            state.retreat(step, shorter, direction)
            step = shorter
        return step
