"""The fast path for denoising: the identity, no missing data, and one penalty on a gradient."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.sweep import sweep
from invgd.objective.penalties import Quadratic, compiled_rule, is_compiled
from invgd.objective.problem import Problem
from invgd.objective.state import State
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
        term: Any = self.penalties[0]
        penalty = term.fixed_penalty(self.x)  # `None` on a flat image: the term drops out.
        rule = compiled_rule(penalty or Quadratic())
        fidelity, scale = float(not self.is_flow), term.part.scale * (penalty is not None)
        value, self._misfit, *sums = sweep(
            term.loops, self.x, self.loss.data, out, rule, fidelity, scale, heavy_ball,
            self.loss.weights,
        )  # fmt: skip
        self.value = fidelity * self._misfit / 2 + scale * value
        return [fidelity, scale, *sums]

    def misfit(self) -> float:
        return math.sqrt(self._misfit / self.problem.count)

    def full_gradient(self) -> NDArray:
        self._gradients.reverse()  # The next sweep must not overwrite it.
        return self._gradients[-1]

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        return self._squared_length, self._squared_length, self._curvature


class HeavyBallState(SweptState):
    """For Jacobi steps with momentum: the freezing pass writes the next model over the last."""

    def __init__(self, problem: Problem, start: NDArray, step: float, momentum: float) -> None:
        self._heavy_ball, self.next = (step, momentum), start.copy()
        super().__init__(problem, start)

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


def can_sweep(problem: Problem, start: NDArray) -> bool:
    options = problem.operator, problem.loss, problem.bounds, problem.saturation
    if len(problem.parts) != 1:
        return False
    part = problem.parts[0]
    gradient = part.operator
    return (
        all(option is None for option in (*options, part.reference))
        and (problem.weights is None or (problem.weights.dtype != bool and not problem.has_holes))
        and not (np.iscomplexobj(start) or np.iscomplexobj(problem.data))
        and type(gradient) is Gradient
        and gradient.factors is None
        and len(set(gradient.axes) - {len(gradient.dims) - 1}) <= 2
        and (part.grouped == (0,) or (part.grouped == (0, 1) and 0 not in gradient.axes))
        and is_compiled(part.penalty)
        and float(problem.beta) * part.scale > 0
    )
