"""Newton's method, for an objective whose matrices can be factorised."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm, spread
from invgd.linalg.constrained import Program
from invgd.objective.lower import Objective
from invgd.solvers import stopping
from invgd.solvers.loop import Solver, WarmRun, require_finite
from invgd.solvers.methods.envelope import AGREED
from invgd.solvers.methods.expansion import Expansion
from invgd.solvers.stopping import Ending, share_of

_MOST_STEPS = 300


class NewtonRun(WarmRun):
    """Primal–dual Newton steps, each of which meets the bounds and the limits exactly.

    Attributes:
        rounding: Of each kink, beside the mean magnitude. It falls after each long step.
        damping: The least share of the frozen curvature that is kept. So does that.
        tie: It adds ½‖tie·(x − x0)‖² to the objective.
    """

    accuracy = 0.01  # The last step's length, beside the tolerance. The one after would be tiny.
    is_exact, may_diverge, unfinished = True, False, stopping.OUT_OF_STEPS
    tie: Any = None
    _arrivals = 0  # The last steps in a row that were too short to matter.

    def __init__(
        self,
        solver: Solver,
        objective: Objective,
        x0: NDArray,
        mus: Sequence = (),
        earlier: Any = None,
    ) -> None:
        super().__init__(solver, objective)
        self._dtype: np.dtype = earlier._dtype if earlier else x0.dtype
        self._x = x = objective.clipped(x0.astype(np.result_type(x0.dtype, float)))
        self._start, self._mus = as_real(x), mus
        self.rounding, self.damping = 0.01 if earlier else 1.0, 0.03
        self._widest: float = earlier._widest if earlier else spread(x)
        self._sides: Any = earlier._sides if earlier else None  # What held the last move.
        self._local: Expansion = Expansion(objective, x, mus, earlier and earlier._local)
        self._program: Any = None

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "NewtonRun":
        return NewtonRun(self.solver, objective, self._x if x0 is None else x0, self._mus, self)

    def step(self) -> None:
        local, objective = self._local, self.objective
        if not self.count:
            local.freeze(self.rounding)
            require_finite(local.value, self._x.dtype)
        is_sharp = not local.is_rounded or self.rounding < 2e-7
        move, reaction = self._newton_move()
        changes = local.expect(move)
        # With the limits' share, the move leads downhill even from outside them.
        gain = -float((local.gradient + self._tied() + reaction) @ move)
        of_gain = math.sqrt(share_of(abs(gain), abs(local.value)))

        def slope(step: float) -> float:
            return local.slope(changes, step) + np.sum((self._tied(step * move) + reaction) * move)

        step = 1.0 if objective.is_quadratic else _searched(slope, -gain) if gain > 0 else 0.0
        self._x = x = objective.clipped(self._x + step * move.view(self._x.dtype))
        self._widest = max(self._widest, spread(x))
        is_short = self._is_short(move, changes[0], of_gain)
        is_long = step > 0.5 or gain <= 0
        self.damping = min(max(self.damping * (0.1 if is_long else 3), 1e-12), 1)
        self.rounding /= 10 if is_long and not is_sharp else 1

        local.move_to(x)
        local.freeze(self.rounding)
        left = objective.free_part(x, local.gradient + self._tied() + reaction)
        self.optimality = share_of(norm(left), local.pull) if local.pull else of_gain
        misfit = math.sqrt(local.loss.squared_misfit / objective.count)
        change = step * norm(move) / (norm(x) or math.inf)
        self.record(step=step, misfit=misfit, change=change, objective=local.value)

        is_exact = self.optimality < (self.solver.tol * self.accuracy) ** 2
        # A proximal step that is itself iterative has errors far above rounding.
        is_stuck = step < 1e-6 and bool(local.envelopes)
        is_sharp &= all(envelope.gap <= AGREED for envelope in local.envelopes)
        self._arrivals = (is_sharp and (is_short or is_exact or is_stuck)) * (self._arrivals + 1)
        if local.envelopes and (self.optimality < 1e-3 or is_stuck):
            for envelope in local.envelopes:
                envelope.update()
            local.freeze(self.rounding)

    def ending(self) -> Ending | None:
        if self._arrivals and self.optimality < self.solver.tol:
            return stopping.SOLVED
        # Beside a sharp kink, a tiny move may still mend the gradient.
        if self._arrivals > 12 * bool(self._local.curvatures and not self.objective.is_quadratic):
            return stopping.AT_PRECISION
        return stopping.UNRESOLVED if self.count >= _MOST_STEPS else None

    def model(self) -> NDArray:
        x = self._x.astype(self._dtype)
        for envelope in reversed(self._local.envelopes if self.count else []):
            envelope.term.impose(envelope.z, x)
        return x

    def residual(self) -> NDArray:
        return self.objective.residual(self._local.outputs[0])

    def leverages(self) -> NDArray:
        if not self.count:
            self._local.freeze(self.rounding)
        program, sides = self._quadratic(damping=1e-9), self._sides
        inverse = program.form.inverse() if sides is None else program.inverse(sides)
        return self._local.leverages(inverse)

    def column_norms(self) -> NDArray:
        return self._local.column_norms()

    def _is_short(self, move: NDArray, change: NDArray, of_gain: float) -> bool:
        """Whether it would be so undamped too, and changes neither the objective nor the fit."""
        accuracy = self.solver.tol * self.accuracy
        is_bent = any(curvature.is_bent for curvature in self._local.curvatures)
        distance = norm(move) * max(is_bent * self.damping / 1e-5, 1)
        is_lost = norm(change) <= 1e-13 * norm(self._local.outputs[0])
        is_near = distance <= stopping.allowed_distance(self._x, self._widest, accuracy)
        return is_near and (of_gain <= accuracy or is_lost)

    def _newton_move(self) -> tuple[NDArray, Any]:
        """Beside it, the limits' share of the gradient."""
        local, bounds, program = self._local, self.objective.bounds, self._quadratic(self.damping)
        gradient = local.gradient + self._tied()
        if not (local.limits or bounds):
            return -program.form.inverse()(gradient), 0.0
        ends = [bounds or (-np.inf, np.inf), *(term.limits for term in local.limits)]
        outputs = [as_real(self._x), *local.outputs[len(local.outputs) - len(local.limits) :]]
        rooms = [(low - y, high - y) for (low, high), y in zip(ends, outputs, strict=True)]
        low, high = np.concatenate(rooms, axis=1)
        guess = (high <= 0) * 1 - (low >= 0) if self._sides is None else self._sides
        move, self._sides, forces = program.minimum(gradient, low, high, guess)
        # A little too far, so that clipping puts them exactly on their bounds.
        return move * (1 + 1e-12 * (self._sides[: move.size] != 0)), program.pull(forces)

    def _quadratic(self, damping: float) -> Program:
        """That of a quadratic objective stays, and so does its factorisation."""
        if not (self._program and self.objective.is_quadratic):
            form = self._local.hessian(damping, 0.0 if self.tie is None else self.tie**2)
            self._program = Program(form, len(self._local.limits))
        return self._program

    def _tied(self, move: Any = 0.0) -> Any:
        """The tie's gradient."""
        return 0.0 if self.tie is None else self.tie**2 * (as_real(self._x) + move - self._start)


def _searched(slope: Callable[[float], float], first: float) -> float:
    """The step, up to 1, at which the slope is small beside the first. Values are too coarse."""
    low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
    if at_high <= -0.1 * first:
        return 1.0
    for _ in range(30):
        step = low + (high - low) * min(max(at_low / (at_low - at_high), 0.2), 0.8)
        if 0.3 * first <= (found := slope(step)) <= -0.1 * first:
            return step
        if found < 0:
            low, at_low = step, found
        else:
            high, at_high = step, found
    return low
