"""The default solver, which stops only when the problem is solved.

Three things make a problem stiff. A penalty's kink is rounded, and multipliers undo the error. A
tiny β is approached from above. An ill-conditioned operator, if it is small, gets Newton's steps.
"""

import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.objective.problem import Problem
from invgd.solvers.methods.conjugate import ConjugateGradients
from invgd.solvers.methods.continuation import Continuation
from invgd.solvers.methods.descent import make_state, require_finite
from invgd.solvers.methods.newton import Newton
from invgd.solvers.methods.smoothing import Multipliers, kinked_terms
from invgd.solvers.optimality import measure_scales, norm
from invgd.solvers.preconditioners.choice import Probes, is_refresh_due
from invgd.solvers.run import AS_ASKED, AT_PRECISION, Ending, Run, Solver

# Real unknowns: up to the first Newton's steps are the quicker, and up to the second they take
# over if conjugate gradients are slow.
_SMALL, _MODEST, _MODEST_IN_TRIALS = 400, 3000, 1200
# Steps after which a balanced run ends although x still moves: a trial, which is judged by its fit
# to the data; and any other, if x is this many tolerances from rest.
_TRIAL_PATIENCE, _DRIFT_PATIENCE, _FAR = 80, 500, 5
_MOST_ENTRIES = 20_000_000  # Of an operator's matrix.
_GAP_SHARE = 0.3  # The multipliers must agree to this share of the tolerance.
_RESOLVED = 0.03  # Beside the regularizer's pull, the most rounding at which β is lowered further.
_ROUGHLY = 0.3  # The optimality at which β is lowered further.
_OF_MISFIT = 0.2  # A trial's misfit must rest to this share of the tolerance.
_MOST_STALLS = 12
_STIFFEST = 1e8  # The regularizer's curvature over the data's, which a factorisation can resolve.

_SOLVED = Ending("the optimality fell below tol", True)
_UNRESOLVED = Ending("beta is too small for double precision to tell what the regularizer decides")
_STUCK = Ending("the problem is too ill-conditioned to solve: raise beta")
_DRIFTING = Ending(
    "the objective is nearly at its minimum, but x drifts on through models that are almost as "
    "good, as the coefficients of a redundant dictionary do"
)
_OUT_OF_STEPS = Ending("reached max_iter before the optimality fell below tol")


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(Solver):
    """The method of multipliers round conjugate gradients or, for a small problem, Newton's method.

    Args:
        tol: Stop when `Result.optimality` is below this, and x has settled to within this share
            of its spread. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take.
        preconditioner: As for `GradientDescent`. Only `"auto"` allows Newton's method.
    """

    tol: float = 0.01
    max_iter: int = 3000
    preconditioner: Any = "auto"

    def start(self, problem: Problem, x0: NDArray) -> "LagrangianRun":
        return LagrangianRun(self, problem, x0)


class LagrangianRun(Run):
    """With an `earlier` run on the same operators and weights, it goes on from that one.

    A trial is wanted for its fit to the data, and does not wait long for x to come to rest.
    """

    def __init__(
        self,
        solver: AugmentedLagrangian,
        problem: Problem,
        x0: NDArray,
        earlier: "LagrangianRun | None" = None,
        is_trial: bool = False,
    ) -> None:
        super().__init__(problem)
        self._solver, self._dtype, self._is_trial = solver, x0.dtype, is_trial
        self._scales: Any = None
        self._probes: Probes = {} if earlier is None else earlier._probes
        self._spread: float = 0.0 if earlier is None else earlier._spread
        self._earlier_model = None if earlier is None else earlier._state.model()
        if earlier is None:
            self._set_up(x0, self._fits(x0, _SMALL), [])
        else:
            x = earlier._state.model().flatten()
            self._set_up(x, isinstance(earlier._inner, Newton), earlier._multipliers)
        self._continuation.begin(None if earlier is None else earlier._continuation.beta)

    def model(self) -> NDArray:
        return self._state.model().astype(self._dtype, copy=False)

    def influence(self) -> NDArray | None:
        """The exact `DenseHessian.influence`, if the run has ended with Newton's steps."""
        return self._inner.hessian.influence() if isinstance(self._inner, Newton) else None

    def steps(self) -> Iterator[Ending | None]:
        stalls = 0
        for rounds in itertools.count(1):
            stalls += 1
            for step in self._inner.round(self.is_lenient) if self._solver.max_iter else ():
                if isinstance(step, Ending):
                    if not step.converged:
                        yield step
                    break
                self._record(*step)
                yield None
                if self.count == self._solver.max_iter:
                    break
            else:
                stalls = 0
            if stalls or self._scales is None or is_refresh_due(rounds):
                self._scales = measure_scales(self._state)
            if ending := self._next_round(stalls):
                yield ending

    def _fits(self, x: NDArray, size: int) -> bool:
        """Whether Newton's method is allowed, and the problem no larger than this."""
        unknowns, choice = as_real(x).size, self._solver.preconditioner
        is_free = isinstance(choice, str) and choice == "auto"
        rows = max(
            [self.problem.data.size, *(p.operator.shape[0] // 4 for p in self.problem.parts)]
        )
        return is_free and unknowns <= size and unknowns * rows <= _MOST_ENTRIES

    def _set_up(self, x: NDArray, is_dense: bool, earlier: list[Multipliers]) -> None:
        x = x.astype(np.result_type(x.dtype, float), copy=False) if is_dense else x
        choice = "jacobi" if is_dense else self._solver.preconditioner
        self._state = state = make_state(self.problem, x, choice, for_multipliers=True)
        require_finite(state)
        self._kinked = kinked_terms(state)
        inherited = earlier if len(earlier) == len(self._kinked) else itertools.repeat(None)
        stiffest = math.inf
        if is_dense and self._kinked:
            stiffest = _STIFFEST * state.mean_curvatures()[0] * x.size
        self._multipliers = [
            Multipliers(term, before, stiffest if term in state.penalties else math.inf)
            for term, before in zip(self._kinked, inherited, strict=False)
        ]
        self._continuation = Continuation(state, is_dense)
        self._scales = None
        self._inner: Newton | ConjugateGradients = (
            Newton(state, self._probes, bool(earlier))
            if is_dense
            else ConjugateGradients(state, choice, self._probes, bool(self._kinked))
        )
        self._update_multipliers()

    def _update_multipliers(self) -> float:
        gaps = [
            multipliers.update(self._inner.width * self._continuation.narrowing)
            for multipliers in self._multipliers
        ]
        if gaps:
            self._state.freeze()
        return max(gaps, default=0.0)

    def _record(self, step: float, length: float) -> None:
        state, boost = self._state, self._continuation.boost
        smooth = [term for term in state.penalties if term not in self._kinked]
        value = state.value - sum(term.value for term in (*smooth, *self._kinked))
        value += sum(term.value / boost for term in smooth)
        value += sum(multipliers.true_value() for multipliers in self._multipliers)
        change = length / (state.size or math.inf)
        self.record(step=step, misfit=state.misfit(), change=change, objective=value)

    def _next_round(self, stalls: int) -> Ending | None:
        """Measure where the run is, and set the next round up or say why there is none."""
        state, inner, tol = self._state, self._inner, self._solver.tol
        continuation = self._continuation
        of_prior = state.prior_gradient()
        pull = norm(of_prior) or self._scales.stand_in or sys.float_info.min
        gap, rounding = self._update_multipliers() / _GAP_SHARE, self._scales.rounding / pull
        self.optimality = max(inner.gradient_norm / pull, gap)
        if isinstance(inner, ConjugateGradients):
            inner.balance(gap * pull)
        # What rounding leaves of the gradient, no step can remove.
        left = max((inner.gradient_norm - 3 * self._scales.rounding) / pull, gap)
        distance, allowed = inner.distance(), self._allowed_distance()
        if left < _FAR * tol < self.optimality and isinstance(inner, ConjugateGradients):
            is_flat = norm(state.x - state.x.mean()) <= allowed
            left = max(left, 0.0 if is_flat else inner.smooth_imbalance(of_prior))
        has_settled = distance <= allowed
        if self._is_trial:
            has_settled &= isinstance(inner, Newton) or self._misfit_rests()
            has_settled |= self.count > _TRIAL_PATIENCE
        is_overdue = self._is_trial and self.count > 2 * _TRIAL_PATIENCE
        is_solved = left < tol * (_FAR if is_overdue else inner.accuracy) and has_settled

        if state.dtype in (np.float32, np.complex64) and tol and (stalls or 10 * rounding > tol):
            self._restart(np.result_type(state.dtype, float), is_dense=False)
        elif is_solved and continuation.boost == 1:
            return _SOLVED if self.optimality < tol else AT_PRECISION
        elif is_solved and rounding > _RESOLVED:
            return AT_PRECISION if continuation.last_change() <= allowed else _UNRESOLVED
        elif stalls > _MOST_STALLS:
            return _STUCK if tol else AT_PRECISION
        elif isinstance(inner, ConjugateGradients) and self._is_time_for_newton():
            self._restart(state.dtype, is_dense=True)
        elif left < _FAR * tol and distance > _FAR * allowed and self._has_drifted_long():
            return _DRIFTING
        elif continuation.advance(left < _ROUGHLY and rounding <= _RESOLVED):
            inner.objective_changed()
        if tol and isinstance(inner, Newton) and inner.is_spent:
            return _STUCK
        if self.count >= self._solver.max_iter:
            return _OUT_OF_STEPS if tol else AS_ASKED
        return None

    def _misfit_rests(self) -> bool:
        """Over the last third of the run. Ripples that are small beside x may still move it."""
        recent = self.history["misfit"][-max(self.count // 3, 6) :]
        return not recent or max(recent) - min(recent) <= _OF_MISFIT * self._solver.tol * recent[-1]

    def _has_drifted_long(self) -> bool:
        return self.count > _DRIFT_PATIENCE and not self._fits(self._state.x, _MODEST)

    def _is_time_for_newton(self) -> bool:
        """Once the steps so far have cost about as much as Newton's would."""
        x, tol = self._state.x, self._solver.tol
        is_due = tol > 0 and self.count >= 150 + (as_real(x).size / 270) ** 3
        return is_due and self._fits(x, _MODEST_IN_TRIALS if self._is_trial else _MODEST)

    def _restart(self, dtype: np.dtype, is_dense: bool) -> None:
        beta, self._probes = self._continuation.beta, {}
        self._set_up(self._state.model().astype(dtype).ravel(), is_dense, self._multipliers)
        self._continuation.begin(beta)

    def _allowed_distance(self) -> float:
        """A share of the norm of x less its mean; as x flattens or vanishes, of what that was."""
        x, size = self._state.model().ravel(), self._state.size
        spread = norm(x - x.mean())
        self._spread = max(self._spread, spread)
        floor = max(min(1e-2 * self._spread, 0.1 * size), 1e-9 * self._spread, 1e-10 * size)
        allowed = self._solver.tol * max(spread, floor)
        if self._earlier_model is None:
            return allowed
        # What such a run is for is the change.
        return min(allowed, max(norm(x - self._earlier_model.ravel()) / 2, 1e-3 * allowed))
