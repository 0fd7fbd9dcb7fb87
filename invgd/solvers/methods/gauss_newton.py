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
from invgd.solvers.stopping import Ending, share_of

_INNER_STEPS = 20  # On each Jacobian of a large problem; later, as many as on all before it.
_FAITHFUL = 0.3  # β can be judged on a linearisation whose error is this share of the misfit.
_FIRST_DAMPING, _NO_DAMPING = 1e-3, 1e-9
_MOST_HALVINGS = 40
_NEGLIGIBLE = 1e-11  # Of the objective. Finite differences cannot predict less.


class GaussNewtonRun(WarmRun):
    """With J the Jacobian at xᵏ, minimise loss(F(xᵏ) + J·(x − xᵏ)) + βR(x), and move towards that.

    The move is halved until the objective falls by a tenth of what was predicted. At first, and
    after such a cut, a small problem's moves are damped in proportion to J's column norms
    (Marquardt, 1963; Moré, 1978). An exact J's error falls as the square of a move. One that falls
    only with the move itself shows a rough J, which no halving can mend.
    """

    unfinished, is_faithful = stopping.OUT_OF_STEPS, False
    has_moved = is_stuck = False

    def __init__(self, solver: Any, objective: Objective, x0: NDArray) -> None:
        super().__init__(solver, objective)
        self._x, self._dtype = objective.clipped(x0), x0.dtype
        self._output = self._simulated(self._x)
        require_finite(self._loss_of(self._output), x0.dtype)
        self._inner: Any = solver.start(self.linearised(objective), self._x.copy())
        self._damping, self._column_norms, self._inner_steps = _FIRST_DAMPING, 0.0, 0
        self._widest, self._roughness = spread(self._x), 0.0
        self._damp()

    @property
    def linear(self) -> WarmRun:
        return self._inner

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self._inner.is_exact

    @property
    def is_gradual(self) -> bool:  # type: ignore[override]
        return self._inner.is_gradual

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "GaussNewtonRun":
        other = copy.copy(self)
        is_whole = other._accept() if self._inner_steps else None
        Run.__init__(other, self.solver, objective)
        other._linearise(is_whole)
        other.has_moved = other.is_stuck = False
        return other

    def model(self) -> NDArray:
        x = self._inner.model() if self._inner_steps else self._x
        return x.astype(self._dtype, copy=False)

    def residual(self) -> NDArray:
        return (
            self._inner.residual() if self._inner_steps else self.objective.residual(self._output)
        )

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
            self._inner = sequel
            return None
        if not (ending or self.count >= self.solver.max_iter):
            if not self.is_stuck:
                return None
            self._inner_steps = 0
            return self._when_stuck()
        before, roughness, is_whole = self._x, self._roughness, self._accept()
        if self.is_stuck:
            return self._when_stuck()
        accuracy = self.solver.tol * self._inner.accuracy
        self._widest = max(self._widest, spread(self._x))
        # If J errs by the same share on each move, the digits beyond `tol` mean nothing.
        is_rough = (
            self._roughness > max(0.7 * roughness, 0.01) and roughness > 0 and self._gain < 1e-3
        )
        accuracy = self.solver.tol if is_rough else accuracy
        allowed = stopping.allowed_distance(self._x, self._widest, accuracy)
        is_still = norm(self._x - before) <= allowed and (is_rough or self._gain <= accuracy**2)
        if is_still and getattr(self._inner, "tie", None) is None:
            return ending
        self._linearise(is_whole)
        return None

    def linearised(self, objective: Objective) -> Objective:
        """At the present model. F(xᵏ) − J·xᵏ joins each set's background."""
        sets, jacobian = objective.sets, objective.operator.linearised(self._x)
        offset, each = self._output - forward(jacobian, self._x), []
        blocks = jacobian.operators if sets.are_listed else [jacobian]
        for one, block, place in zip(sets.each, blocks, sets.places, strict=True):
            own = offset[place].reshape(one.data.shape)
            own = own if np.iscomplexobj(own) and own.imag.any() else own.real
            background = own if one.background is None else own + one.background
            data = one.data.astype(np.result_type(one.data, own))
            each.append(replace(one, operator=block, data=data, background=background))
        linear = objective.with_sets(replace(sets, each=tuple(each)))
        return replace(linear, data=objective.data.astype(linear.data.dtype), is_linearised=True)

    def _when_stuck(self) -> Ending:
        """Little is lost if the linear problem promised little, or ends nearby."""
        allowed = stopping.allowed_distance(self._x, self._widest, self.solver.tol)
        is_near = norm(self._inner.model() - self._x) <= allowed
        return stopping.AT_ROUGHNESS if self._gain < 0.3 or is_near else stopping.TOO_ROUGH

    def _accept(self) -> bool:
        """Move towards the linear problem's model. Returns whether all the way."""
        objective, move = self.objective, self._inner.model() - self._x
        change = self._inner.residual() - objective.residual(self._output)
        value = self._loss_of(self._output) + objective.penalty(self._x)
        precision = max(np.finfo(each).eps for each in (self._dtype, self._output.dtype))
        rounding = 100 * precision * norm(objective.residual(self._output) + objective.data)
        self._inner_steps, self.has_moved, tries = 0, True, list[tuple[float, float]]()
        for share in (0.5 ** np.arange(_MOST_HALVINGS)).tolist():
            x = self._x + share * move
            try:
                expected, found = self._output + share * change, self._simulated(x)
            except (ArithmeticError, RuntimeError, ValueError):  # A simulator may fail far away.
                if share < 1e-6:
                    raise
                continue
            of_expected, of_found = self._loss_of(expected), self._loss_of(found)
            gain, error = value - of_expected - objective.penalty(x), norm(found - expected)
            self._roughness = share_of(error, share * norm(change))
            self.is_faithful = error <= _FAITHFUL * norm(objective.residual(found))
            tries.append(
                (
                    self._roughness,
                    abs(gain) / (abs(value) + 1e-12 * objective.squares(objective.data) or 1),
                )
            )
            # An inexact solve may predict a small rise, and then only the surprise counts.
            allowed = 0.9 * abs(gain) + _NEGLIGIBLE * abs(value)
            if of_found - of_expected <= allowed or error <= rounding:
                self._x, self._output = x, found
                self._gain = 0.0 if norm(change) <= rounding else tries[-1][1]
                return share == 1
            if self.is_faithful and len(tries) > 1 and 0.8 < self._roughness / tries[-2][0] < 1.25:
                break
        check.require_finite(f"the output of {objective.operator!r}", found)
        self.is_stuck, self._gain = True, tries[0][1]
        return False

    def _linearise(self, is_whole: bool | None) -> None:
        """`None` if there was no move."""
        start = None if is_whole else self._x
        self._inner = self._inner.continued(self.linearised(self.objective), start)
        if is_whole is not None:
            self._damping = (
                self._damping / 30 if is_whole else max(10 * self._damping, _FIRST_DAMPING)
            )
        self._damp()

    def _damp(self) -> None:
        if self.is_exact and self._damping > _NO_DAMPING:
            self._column_norms = np.maximum(self._column_norms, self._inner.column_norms())
            self._inner.tie = math.sqrt(self._damping) * self._column_norms

    def _simulated(self, x: NDArray) -> NDArray:
        with np.errstate(all="ignore"):  # A long move may leave F's domain, and is cut back.
            output = self.objective.output(x)
        return output.astype(np.result_type(output, np.float32))

    def _loss_of(self, output: NDArray) -> float:
        is_finite = np.isfinite(output).all()
        return self.objective.frozen_loss(output + np.float64(0))[1] if is_finite else math.inf
