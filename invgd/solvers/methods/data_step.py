"""The smooth half of a step with a denoiser: the data and any ordinary regularizer."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.penalties import Quadratic
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.operators.values import Values
from invgd.solvers.methods.descent import Gradients, make_state, take
from invgd.solvers.methods.nonlinear_cg import conjugate_moves
from invgd.solvers.preconditioners.frozen import FrozenInverse
from invgd.solvers.run import require_finite
from invgd.solvers.stopping import Ending

_FALL, _MOST_STEPS = 0.3, 60  # A solve ends when the gradient has fallen so, or after these.


class DataStep:
    """Lowers loss + β·(the ordinary regularizers) + ½·penalty·‖x − centre‖², within the bounds.

    Where the preconditioner is the exact inverse, as for a periodic blur, a mask or Fourier
    samples, the first step of CG is the solution.
    """

    def __init__(
        self, problem: Problem, x0: NDArray, preconditioner: Any, is_lenient: bool
    ) -> None:
        smooth = problem.beta * Regularizer.of(problem.parts)
        smooth += Regularizer(Values(problem.dims), Quadratic())
        if problem.operator is None and not problem.parts and isinstance(preconditioner, str):
            preconditioner = "jacobi"
        self.state = make_state(problem.replace(regularizer=smooth, beta=1.0), x0, preconditioner)
        require_finite(self.state.value, x0.dtype)
        self._tie: Any = self.state.penalties[-1]
        self._choice, self._is_lenient = preconditioner, is_lenient
        self._inverse: Any = None
        #: Of the data term, as a mean over all directions.
        self.curvature: float = self.state.mean_data_curvature() or 1.0
        self.count = 0  # Of the last solve's steps.

    @property
    def x(self) -> NDArray:
        """It changes with the next solve."""
        return self.state.model()

    @property
    def value(self) -> float:
        """Without the tie."""
        return self.state.value - self._tie.value

    def solve(self, centre: NDArray, penalty: float) -> Ending | None:
        """Some steps of CG from the last x; and why the run cannot go on, if so."""
        state = self.state
        self._tie.part, self._tie.shift = replace(self._tie.part, scale=penalty), -centre.ravel()
        state.freeze()
        # Below the gradient's own rounding, no step helps.
        goal = 10 * float(np.finfo(state.dtype).eps) * (self.curvature + penalty) * state.size
        self.count = 0
        for move in islice(conjugate_moves(state, self._gradients(), stretches=True), _MOST_STEPS):
            goal = goal if self.count else max(goal, _FALL * self._gradient_norm)
            step = take(move, state, state.value, self._is_lenient)
            if isinstance(step, Ending):
                return None if step.converged else step
            self.count += 1
            if self.count > 1 and self._gradient_norm < goal:
                break
        return None

    def _gradients(self) -> Gradients:
        state = self.state
        while True:
            gradient = state.gradient()
            self._gradient_norm = norm(gradient)
            self._inverse = self._inverse or FrozenInverse(self._choice, state, is_reused=True)
            if not self.count or self._inverse.is_cheap_to_refresh:
                self._inverse.refresh()
            yield gradient, state.restrict(self._inverse(gradient))
