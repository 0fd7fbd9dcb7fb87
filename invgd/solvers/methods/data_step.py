"""The update of x beside a denoiser: on the data and any ordinary regularizer."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import add_scaled, dot, norm
from invgd.objective.frozen.terms import Frozen, frozen_penalty
from invgd.objective.functions.penalties import Quadratic
from invgd.objective.lower import Objective
from invgd.objective.regularizer import Regularizer
from invgd.operators.values import Values
from invgd.solvers.loop import require_finite
from invgd.solvers.methods.descent import Gradients, make_state, take
from invgd.solvers.methods.nonlinear_cg import conjugate_moves
from invgd.solvers.methods.preconditioning import FrozenInverse
from invgd.solvers.stopping import Ending

_FALL, _MOST_STEPS = 0.3, 60  # A solve ends when the gradient has fallen so, or after these.


class _Tie(Frozen):
    """½·scale·‖x − centre‖²."""

    def __init__(self, x: NDArray, dims: tuple[int, ...]) -> None:
        (self.term,) = Regularizer(Values(dims), Quadratic()).terms
        self.centre, self.weights = x.copy(), np.ones(dims, x.real.dtype)

    def freeze(self, x: NDArray) -> float:
        self._apart = x - self.centre
        self.value = self.curvature(self._apart) / 2
        return self.value

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        self.apply(self._apart, out, add)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        if not add:
            out.fill(0)
        add_scaled(out, self.term.scale, v)

    def curvature(self, d: NDArray) -> float:
        return self.term.scale * dot(d, d)


class DataStep:
    """Lowers loss + the smooth terms + ½μ‖x − centre‖², within the bounds.

    Where the preconditioner is the exact inverse, as for a periodic blur, a mask or Fourier
    samples, the first step of CG is the solution.
    """

    def __init__(self, objective: Objective, x0: NDArray, preconditioner: Any) -> None:
        if objective.operator is None and not objective.smooth and isinstance(preconditioner, str):
            preconditioner = "jacobi"
        self._tie = tie = _Tie(x0, objective.dims)

        def frozen(term: Any, dtype: np.dtype) -> tuple[Frozen, Any]:
            return (tie, tie) if term.operator is tie.term.operator else frozen_penalty(term, dtype)

        smooth = objective.with_terms([*objective.smooth, tie.term])
        self.state = make_state(smooth, x0, preconditioner, frozen)
        require_finite(self.state.value, x0.dtype)
        self._choice = preconditioner
        self._inverse: Any = None
        #: Of the data term, as a mean over all directions.
        self.curvature: float = self.state.mean_data_curvature() or 1.0
        self.count = 0  # Of the last solve's steps.

    @property
    def value(self) -> float:
        """Without the tie."""
        return self.state.value - self._tie.value

    def solve(self, centre: NDArray, mu: float) -> Ending | None:
        """Some steps of CG from the last x; and why the run cannot go on, if so."""
        state = self.state
        self._tie.term, self._tie.centre = replace(self._tie.term, scale=mu), centre
        state.freeze()
        # Below the gradient's own rounding, no step helps.
        goal = 10 * float(np.finfo(state.dtype).eps) * (self.curvature + mu) * state.size
        self.count = 0
        for move in islice(conjugate_moves(state, self._gradients(), stretches=True), _MOST_STEPS):
            goal = goal if self.count else max(goal, _FALL * self._gradient_norm)
            if isinstance(step := take(move, state, state.value), Ending):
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
