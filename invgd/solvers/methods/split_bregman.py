"""Split Bregman: total variation in the fewest steps, where the data have a simple spectrum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.part import Part
from invgd.objective.penalties import Huber
from invgd.objective.problem import Problem
from invgd.objective.spectral import BlurredSquares
from invgd.objective.terms import penalty_term
from invgd.operators.differences import Stencil
from invgd.solvers.methods.descent import exact_move, make_state
from invgd.solvers.preconditioners.frozen import FrozenInverse
from invgd.solvers.run import Run, Solver, require_finite
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import AS_ASKED, NOT_DOWNHILL, SMALL_CHANGE, STILL_CHANGING, Ending

_SOFTNESS = 3.0  # What shrinking takes off, in mean magnitudes. Set on blur and on MRI.


@dataclass(frozen=True, kw_only=True)
class SplitBregman(Solver):
    """Split Bregman (Goldstein and Osher, 2009), for least squares with `Huber` on differences.

        z = shrink(Dx + u, μ),    u ← u + Dx − z,    (AᴴWA + β/μ·DᴴD) x = AᴴWb + β/μ·Dᴴ(z − u).

    One preconditioned step stands for the last solve. It is exact for a periodic blur and for
    Fourier samples, where this is our quickest solver. On other operators, prefer the default.

    Args:
        tol: Stop when ‖Δx‖/‖x‖ falls below this. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take.
        preconditioner: As for `GradientDescent`.
    """

    preconditioner: Any = "fourier"

    def start(self, problem: Problem, x0: NDArray) -> Run:
        if not can_split(problem):
            raise ValueError(
                "SplitBregman needs least squares with no bounds, and a regularizer made of Huber "
                "penalties on an even Gradient or Hessian with no mask: use the default solver"
            )
        return _BregmanRun(self, problem, x0)


def can_split(problem: Problem) -> bool:
    options = problem.loss, problem.bounds, problem.saturation
    return (
        not problem.proximal
        and all(option is None for option in options)
        and all(
            isinstance(part.operator, Stencil)
            and part.operator.factors is None
            and type(part.penalty) is Huber
            and part.reference is None
            and (part.grouped == (0,) or (part.grouped == (0, 1) and 0 not in part.operator.axes))
            for part in problem.parts
        )
    )


def _split(part: Part, x: NDArray) -> Part:
    term: Any = penalty_term(part, x.dtype)[1]
    mean = term.mean_magnitude(x) or 1.0
    penalty: Any = part.fixed_penalty(lambda: mean)
    return replace(part, penalty=penalty, softness=_SOFTNESS * mean)


class _BregmanRun(Run):
    def __init__(self, solver: SplitBregman, problem: Problem, x0: NDArray) -> None:
        super().__init__(problem)
        if problem.parts:
            rough = x0 if np.ptp(x0.real) else rough_model(problem, x0)
            parts = (_split(part, rough) for part in problem.parts)
            problem = problem.with_regularizer(problem.regularizer.with_parts(parts))
        self._solver, self._state = solver, make_state(problem, x0, solver.preconditioner)
        require_finite(self._state.value, x0.dtype)

    def model(self) -> NDArray:
        return self._state.model()

    def steps(self) -> Iterator[Ending | None]:
        solver, state = self._solver, self._state
        preconditioner = FrozenInverse(solver.preconditioner, state, is_reused=False)
        preconditioner.refresh()
        is_exact = isinstance(state.loss, BlurredSquares) and solver.preconditioner is not None
        for _ in range(solver.max_iter):
            gradient = state.gradient()
            direction = preconditioner(gradient)
            step, length = 1.0, norm(direction)
            if not is_exact:
                step = exact_move(state, gradient, direction).step
            if not math.isfinite(step * length):
                yield NOT_DOWNHILL
            state.move(step, direction)
            change = step * length / (state.size or math.inf)
            self.record(step=step, misfit=state.misfit(), change=change, objective=state.value)
            yield None
            if change < solver.tol:
                yield SMALL_CHANGE
        yield STILL_CHANGING if solver.tol else AS_ASKED
