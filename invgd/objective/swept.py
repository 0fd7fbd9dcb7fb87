"""The fast path for denoising: the identity, no weights, and one penalty on a gradient."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd._kernels.sweep import sweep
from invgd.objective.penalties import Quadratic, compiled_rule, is_compiled
from invgd.objective.problem import Problem
from invgd.objective.state import State
from invgd.operators._differences import Gradient


class SweptState(State):
    """A `State` that gets the gradient, and the curvature along it, from the freezing pass."""

    def __init__(self, problem: Problem, start: NDArray, momentum: float | None) -> None:
        self.momentum = momentum
        self._steepest = momentum is None  # Whether the solver searches along the gradient itself.
        super().__init__(problem, start, spectral=False)

    def _freeze(self) -> None:
        term: Any = self.penalties[0]
        penalty = term.fixed_penalty(self.x)  # `None` on a flat image: the term drops out.
        rule = compiled_rule(penalty or Quadratic())
        fidelity, scale = float(not self.is_flow), term.part.scale * (penalty is not None)
        arrays = self.x, self.loss.data, term.weights, self._gradient
        value, self._misfit, length, energy = sweep(
            term.loops,
            *arrays,
            rule,
            fidelity,
            scale,
            self._steepest,
            self.momentum,
        )
        if penalty is None:
            term.weights[...] = 0
        self.value = fidelity * self._misfit / 2 + scale * value
        self._along_gradient = length, length, fidelity * length + scale * energy

    def velocity(self) -> tuple[NDArray, float]:
        return self._gradient, self._along_gradient[1]

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        if self.momentum is None:  # Otherwise the sweep has overwritten the way back.
            super().retreat(step, shorter, d)

    def _fill_gradient(self) -> None:
        pass

    def _squared_misfit(self) -> float:
        return self._misfit

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        if self._steepest and d is gradient:
            return self._along_gradient
        self._steepest = False
        slope, length = vectors.dots(d, gradient, d)
        return slope, length, (not self.is_flow) * length + self.penalties[0].curvature(d)


def make_state(problem: Problem, start: NDArray, spectral: bool, momentum: float | None) -> State:
    """The fastest state that can hold this problem.

    Args:
        spectral: Whether the solver can work in Fourier coordinates.
        momentum: Its momentum, if it takes constant Jacobi steps, which the sweep can prepare.
    """
    part, *others = problem.regularizer._parts
    options = problem.operator, problem.weights, problem.loss, problem.bounds, problem.saturation
    gradient = part.operator
    if (
        all(option is None for option in options)
        and not (others or np.iscomplexobj(start) or np.iscomplexobj(problem.data))
        and type(gradient) is Gradient
        and len(set(gradient.axes) - {len(gradient.dims) - 1}) <= 2
        and (part.grouped == (0,) or (part.grouped == (0, 1) and 0 not in gradient.axes))
        and is_compiled(part.penalty)
        and float(problem.beta) * part.scale > 0
    ):
        return SweptState(problem, start, None if problem.beta == np.inf else momentum)
    return State(problem, start, spectral)
