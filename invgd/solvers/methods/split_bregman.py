"""Split Bregman: ADMM with fixed μ in fused kernels, where the data have a simple spectrum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import shrinkage
from invgd._kernels.threads import run
from invgd.linalg.backend import add_scaled, norm
from invgd.objective.frozen.spectral import BlurredSquares
from invgd.objective.frozen.terms import FusedPenalty, frozen_penalty
from invgd.objective.functions.penalties import Huber
from invgd.objective.lower import Objective
from invgd.operators.differences import Stencil
from invgd.solvers.loop import Run, Solver, require_finite
from invgd.solvers.methods.descent import exact_move, make_state
from invgd.solvers.methods.preconditioning import FrozenInverse
from invgd.solvers.methods.splits import RELAXATION
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import NOT_DOWNHILL, SMALL_CHANGE, Ending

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
    starts_as_the_paper = True

    def start(self, objective: Objective, x0: NDArray) -> Run:
        if not can_split(objective):
            raise ValueError(
                "SplitBregman needs least squares with no bounds, and a regularizer made of Huber "
                "penalties on an even Gradient or Hessian with no mask: use the default solver"
            )
        return _BregmanRun(self, objective, x0)


def can_split(objective: Objective) -> bool:
    return objective.is_least_squares and all(
        isinstance(term.operator, Stencil)
        and term.operator.factors is None
        and type(getattr(term, "penalty", None)) is Huber
        and term.reference is None
        and (term.grouped == (0,) or (term.grouped == (0, 1) and 0 not in term.operator.axes))
        for term in objective.terms
    )


class _BregmanRun(Run):
    def __init__(self, solver: SplitBregman, objective: Objective, x0: NDArray) -> None:
        super().__init__(solver, objective)
        rough = x0 if np.ptp(x0.real) or not objective.terms else rough_model(objective, x0)
        self._state = state = make_state(
            objective, x0, solver.preconditioner, lambda term, _: [_Shrunk(term, rough)] * 2
        )
        require_finite(state.value, x0.dtype)
        self._inverse = FrozenInverse(solver.preconditioner, state, is_reused=False)
        self._inverse.refresh()
        self._is_exact = type(state.loss) is BlurredSquares and solver.preconditioner is not None

    def model(self) -> NDArray:
        return self._state.model()

    def step(self) -> Ending | None:
        state = self._state
        direction = self._inverse(gradient := state.gradient())
        step = 1.0 if self._is_exact else exact_move(state, gradient, direction).step
        if not math.isfinite(length := step * norm(direction)):
            return NOT_DOWNHILL
        state.move(step, direction)
        change = length / (state.size or math.inf)
        self.record(step=step, misfit=state.misfit(), change=change, objective=state.value)
        return None

    def ending(self) -> Ending | None:
        return SMALL_CHANGE if self.last["change"] < self.solver.tol else None


class _Shrunk(FusedPenalty):
    """A Huber term that each freezing replaces by an even quadratic round its shrunk output."""

    def __init__(self, term: Any, rough: NDArray) -> None:
        fused = frozen_penalty(term, rough.dtype)[1]
        self.term, self.loops, self.weights = term, fused.loops, fused.weights
        mean = fused.mean_magnitude(rough) or 1.0
        self._softness, self._gamma = _SOFTNESS * mean, term.fixed_penalty(lambda: mean).threshold
        self.weights.fill(1 / self._softness)
        gains = term.gains.astype(self.weights.dtype).ravel()
        rows: Any = Stencil.loops(term.operator, gains, coupled=len(term.grouped) == 2)
        self._rows = rows
        self._carried = np.zeros((term.operator.dimsd[0], *self._rows.shape), rough.dtype)
        self._pull: Any = None

    def freeze(self, x: NDArray) -> float:
        rows, scale, ahead = self._rows, self.term.scale, 1 if self._pull is None else RELAXATION
        settings = self._gamma, self._softness, scale / self._softness, ahead, RELAXATION
        self._pull = np.zeros_like(x)
        arrays = x.reshape(rows.shape), self._carried, rows.tables
        self.value = scale * run(
            shrinkage.shrink, rows.count, 2 * x.size * rows.cost, *arrays,
            tuple(map(self.weights.dtype.type, settings)), self._pull.reshape(rows.shape),
            least=2 * rows.lag, apart=True,
        )  # fmt: skip
        return self.value

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        if add:
            add_scaled(out, 1.0, self._pull)
        else:
            out[:] = self._pull
