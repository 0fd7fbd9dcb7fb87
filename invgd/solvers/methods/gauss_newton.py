"""A nonlinear model, as a sequence of linear ones."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg.backend import norm, spread
from invgd.objective.lower import Objective
from invgd.operators.base import forward
from invgd.solvers import stopping
from invgd.solvers.loop import Run, WarmRun, require_finite
from invgd.solvers.stopping import Ending

_INNER_STEPS = 20  # On each Jacobian of a large problem; later, as many as on all before it.
_FAITHFUL = 0.3  # β can be judged on a linearisation whose error is this share of the misfit.
_FIRST_DAMPING, _NO_DAMPING = 1e-3, 1e-9
_MOST_HALVINGS = 40
_NEGLIGIBLE = 1e-11  # Of the objective. Finite differences cannot predict less.


class GaussNewtonRun(WarmRun):
    """With J the Jacobian at xᵏ, minimise loss(F(xᵏ) + J·(x − xᵏ)) + βR(x), and move towards that.

    The move is halved until the objective falls by a tenth of what was predicted. At first, and
    after such a cut, a small problem's moves are damped in proportion to J's column norms
    (Marquardt, 1963; Moré, 1978).
    """

    unfinished, is_faithful = stopping.OUT_OF_STEPS, False

    def __init__(self, solver: Any, objective: Objective, x0: NDArray) -> None:
        super().__init__(solver, objective)
        self._x, self._dtype = objective.clipped(x0), x0.dtype
        self._output = self._simulated(self._x)
        require_finite(self._loss_of(self._output), x0.dtype)
        self._inner: Any = solver.start(self._linearised(), self._x.copy())
        self.is_gradual, self.is_exact = self._inner.is_gradual, self._inner.is_exact
        self._damping, self._column_norms, self._inner_steps = _FIRST_DAMPING, 0.0, 0
        self._widest, self._share = spread(self._x), 1.0
        self._damp()

    @property
    def linear(self) -> WarmRun:
        return self._inner

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "GaussNewtonRun":
        other = copy.copy(self)
        is_whole = other._accept() if self._inner_steps else True
        Run.__init__(other, self.solver, objective)
        other._linearise(is_whole)
        other._share = 1.0
        return other

    def model(self) -> NDArray:
        x = self._inner.model() if self._inner_steps else self._x
        return x.astype(self._dtype, copy=False)

    def residual(self) -> NDArray:
        return self._inner.residual()

    def leverages(self) -> NDArray:
        return self._inner.leverages()

    def step(self) -> None:
        is_due = self._inner_steps >= max(_INNER_STEPS, self.count / 2)
        if is_due and (self.is_gradual or not self.solver.tol):
            self._linearise(self._accept())
        self._inner.step()
        self._inner_steps += 1
        self.optimality = self._inner.optimality
        self.record(**self._inner.last)

    def ending(self) -> Ending | None:
        ending = self._inner.ending()
        if sequel := self._inner.sequel(ending):
            self._inner, self.is_gradual, self.is_exact = sequel, False, True
            return None
        if not (ending or self.count >= self.solver.max_iter):
            return None if self._share else stopping.NOT_DOWNHILL
        before, is_whole = self._x, self._accept()
        accuracy = self.solver.tol * self._inner.accuracy
        self._widest = max(self._widest, spread(self._x))
        allowed = stopping.allowed_distance(self._x, self._widest, accuracy)
        is_still = norm(self._x - before) <= allowed and self._gain <= accuracy**2
        if is_still and getattr(self._inner, "tie", None) is None:
            return ending
        if not self._share:
            return stopping.NOT_DOWNHILL
        self._linearise(is_whole)
        return None

    def _accept(self) -> bool:
        """Move towards the linear problem's model. Returns whether all the way."""
        objective, move = self.objective, self._inner.model() - self._x
        change = self._inner.residual() - objective.residual(self._output)
        value = self._loss_of(self._output) + objective.penalty(self._x)
        precision = max(np.finfo(each).eps for each in (self._dtype, self._output.dtype))
        rounding = 100 * precision * norm(objective.residual(self._output) + objective.data)
        self._inner_steps = 0
        for self._share in (0.5 ** np.arange(_MOST_HALVINGS)).tolist():
            x = self._x + self._share * move
            expected, found = self._output + self._share * change, self._simulated(x)
            of_expected, of_found = self._loss_of(expected), self._loss_of(found)
            gain, error = value - of_expected - objective.penalty(x), norm(found - expected)
            # An inexact solve may predict a small rise, and then only the surprise counts.
            allowed = 0.9 * abs(gain) + _NEGLIGIBLE * abs(value)
            if of_found - of_expected <= allowed or error <= rounding:
                self._x, self._output = x, found
                self._gain = 0.0 if norm(change) <= rounding else abs(gain / (value or 1))
                self.is_faithful = error <= _FAITHFUL * norm(objective.residual(found))
                return self._share == 1
        check.require_finite(f"the output of {objective.operator!r}", found)
        self._share, self._gain = 0.0, math.inf
        return False

    def _linearise(self, is_whole: bool) -> None:
        self._inner = self._inner.continued(self._linearised(), None if is_whole else self._x)
        self._damping = self._damping / 30 if is_whole else max(10 * self._damping, _FIRST_DAMPING)
        self._damp()

    def _damp(self) -> None:
        if self.is_exact and self._damping > _NO_DAMPING:
            self._column_norms = np.maximum(self._column_norms, self._inner.column_norms())
            self._inner.tie = math.sqrt(self._damping) * self._column_norms

    def _linearised(self) -> Objective:
        """F(xᵏ) − J·xᵏ joins the background."""
        objective = self.objective
        jacobian = objective.operator.linearised(self._x)
        offset = self._output - forward(jacobian, self._x)
        offset = offset if objective.background is None else offset + objective.background
        data = objective.data.astype(np.result_type(objective.data, offset))
        return replace(
            objective, operator=jacobian, data=data, background=offset, is_linearised=True
        )

    def _simulated(self, x: NDArray) -> NDArray:
        with np.errstate(all="ignore"):  # A long move may leave F's domain, and is cut back.
            output = self.objective.output(x)
        return output.astype(np.result_type(output, np.float32))

    def _loss_of(self, output: NDArray) -> float:
        is_finite = np.isfinite(output).all()
        return self.objective.frozen_loss(output + np.float64(0))[1] if is_finite else math.inf
