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
    """A `State` that gets the next move from the freezing pass, and keeps no weights.

    So it serves only steps along the gradient itself or, with a `momentum`, Jacobi steps.
    """

    def __init__(self, problem: Problem, start: NDArray, momentum: float | None) -> None:
        self.momentum = momentum
        super().__init__(problem, start)

    def _gradient_buffers(self) -> list[NDArray]:
        return [np.zeros_like(self.x)] + [np.empty_like(self.x)] * (self.momentum is None)

    @property
    def direction(self) -> NDArray:
        """The gradient, or momentum·(the last direction) + gradient / diagonal."""
        return self._gradients[0]

    def freeze(self) -> None:
        term: Any = self.penalties[0]
        penalty = term.fixed_penalty(self.x)  # `None` on a flat image: the term drops out.
        rule = compiled_rule(penalty or Quadratic())
        fidelity, scale = float(not self.is_flow), term.part.scale * (penalty is not None)
        value, self._misfit, self.squared_length, energy = sweep(
            term.loops, self.x, self.loss.data, self.direction, rule, fidelity, scale,
            self.momentum, self.loss.weights,
        )  # fmt: skip
        self.value = fidelity * self._misfit / 2 + scale * value
        self._curvature = fidelity * self.squared_length + scale * energy

    def misfit(self) -> float:
        return math.sqrt(self._misfit / self.problem.count)

    def full_gradient(self) -> NDArray:
        self._gradients.reverse()  # The next sweep must not overwrite it.
        return self._gradients[-1]

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        return self.squared_length, self.squared_length, self._curvature

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        if self.momentum is None:  # Otherwise the sweep has overwritten the way back.
            super().retreat(step, shorter, d)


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
        and len(set(gradient.axes) - {len(gradient.dims) - 1}) <= 2
        and (part.grouped == (0,) or (part.grouped == (0, 1) and 0 not in gradient.axes))
        and is_compiled(part.penalty)
        and float(problem.beta) * part.scale > 0
    )
