"""The fast path for denoising: the identity, no missing data, and one penalty on a gradient."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.sweep import sweep
from invgd.objective.frozen.state import State
from invgd.objective.functions.penalties import Quadratic, compiled_rule, is_compiled
from invgd.objective.lower import Objective
from invgd.operators.differences import Gradient


class SweptState(State):
    """A `State` that gets the gradient and its curvature from the freezing pass.

    It keeps no weights, so it serves only steps along the gradient itself.
    """

    def _gradient_buffers(self) -> list[NDArray]:
        return [np.zeros_like(self.x), np.empty_like(self.x)]

    def freeze(self) -> None:
        fidelity, scale, self._squared_length, energy = self._sweep(self._gradients[0], None)
        self._curvature = fidelity * self._squared_length + scale * energy

    def _sweep(self, out: NDArray, heavy_ball: tuple[float, float] | None) -> list[float]:
        """Sets the value. Returns the factors on the two terms, and the sweep's last two sums."""
        fused: Any = self.penalties[0]
        penalty = fused.fixed_penalty(self.x)  # `None` on a flat image: the term drops out.
        rule = compiled_rule(penalty or Quadratic())
        fidelity, scale = (
            float(not self.objective.is_flow),
            fused.term.scale * (penalty is not None),
        )
        value, self._misfit, *sums = sweep(
            fused.loops, self.x, self.loss.data, out, rule, fidelity, scale, heavy_ball,
            self.loss.weights,
        )  # fmt: skip
        self.value = fidelity * self._misfit / 2 + scale * value
        return [fidelity, scale, *sums]

    def misfit(self) -> float:
        return math.sqrt(self._misfit / self.objective.count)

    def full_gradient(self) -> NDArray:
        self._gradients.reverse()  # The next sweep must not overwrite it.
        return self._gradients[-1]

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        return self._squared_length, self._squared_length, self._curvature


class HeavyBallState(SweptState):
    """For Jacobi steps with momentum: the freezing pass writes the next model over the last."""

    def __init__(self, objective: Objective, start: NDArray, step: float, momentum: float) -> None:
        self._heavy_ball, self.next = (step, momentum), start.copy()
        super().__init__(objective, start)

    def _gradient_buffers(self) -> list[NDArray]:
        return []

    def freeze(self) -> None:
        *_, self._next_squared_size, squared_move = self._sweep(self.next, self._heavy_ball)
        self.length = math.sqrt(squared_move) / self._heavy_ball[0]  # Of the direction.

    def move(self, step: float, d: NDArray) -> None:
        self.x, self.next, self.size = self.next, self.x, math.sqrt(self._next_squared_size)
        self.freeze()

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        """The sweep has overwritten the way back."""


def can_sweep(objective: Objective, start: NDArray) -> bool:
    if len(objective.terms) != 1 or objective.operator is not None or not objective.smooth:
        return False
    (term,), weights = objective.terms, objective.weights
    gradient = term.operator
    return (
        objective.is_least_squares
        and term.reference is None
        and (weights is None or (weights.dtype != bool and objective.count == weights.size))
        and not (np.iscomplexobj(start) or np.iscomplexobj(objective.data))
        and type(gradient) is Gradient
        and gradient.factors is None
        and len(set(gradient.axes) - {len(gradient.dims) - 1}) <= 2
        and (term.grouped == (0,) or (term.grouped == (0, 1) and 0 not in gradient.axes))
        and is_compiled(term.penalty)
    )
