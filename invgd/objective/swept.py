"""The fast path for denoising: the identity, no missing data, and one penalty on a gradient."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.sweep import sweep
from invgd.objective.penalties import Quadratic, compiled_rule, is_compiled
from invgd.objective.problem import Problem
from invgd.objective.state import State
from invgd.operators._differences import Gradient


class SweptState(State):
    """A `State` that gets the next move from the freezing pass, and keeps no weights.

    So it serves only steps along the gradient itself or, with a `momentum`, Jacobi steps.
    """

    def __init__(self, problem: Problem, start: NDArray, momentum: float | None) -> None:
        self.momentum = momentum
        super().__init__(problem, start, spectral=False)

    def _freeze(self) -> None:
        term: Any = self.penalties[0]
        penalty = term.fixed_penalty(self.x)  # `None` on a flat image: the term drops out.
        rule = compiled_rule(penalty or Quadratic())
        fidelity, scale = float(not self.is_flow), term.part.scale * (penalty is not None)
        value, self._misfit, self._length, energy = sweep(
            term.loops, self.x, self.loss.data, self._gradient, rule, fidelity, scale,
            self.momentum, self.loss.weights,
        )  # fmt: skip
        self.value = fidelity * self._misfit / 2 + scale * value
        self._curvature = fidelity * self._length + scale * energy

    def velocity(self) -> tuple[NDArray, float]:
        return self._gradient, self._length

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        return self._length, self._length, self._curvature

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        if self.momentum is None:  # Otherwise the sweep has overwritten the way back.
            super().retreat(step, shorter, d)

    def _fill_gradient(self) -> None:
        pass

    def _squared_misfit(self) -> float:
        return self._misfit


def can_sweep(problem: Problem, start: NDArray) -> bool:
    part = problem.regularizer._parts[0]
    options = problem.operator, problem.loss, problem.bounds, problem.saturation
    gradient = part.operator
    return (
        all(option is None for option in options)
        and (problem.weights is None or (problem.weights.dtype != bool and not problem._has_holes))
        and len(problem.regularizer._parts) == 1
        and not (np.iscomplexobj(start) or np.iscomplexobj(problem.data))
        and type(gradient) is Gradient
        and len(set(gradient.axes) - {len(gradient.dims) - 1}) <= 2
        and (part.grouped == (0,) or (part.grouped == (0, 1) and 0 not in gradient.axes))
        and is_compiled(part.penalty)
        and float(problem.beta) * part.scale > 0
    )
