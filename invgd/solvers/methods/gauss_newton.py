"""A nonlinear model, as a sequence of linear ones."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.losses import loss_term
from invgd.objective.problem import Problem
from invgd.operators.base import forward
from invgd.solvers import stopping
from invgd.solvers.run import Run, Solver, WarmRun, require_finite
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

    def __init__(
        self, solver: Solver, problem: Problem, x0: NDArray, start: Callable[..., WarmRun]
    ) -> None:
        """`start` begins a run on a linear problem."""
        super().__init__(problem)
        self._solver, self._dtype = solver, x0.dtype
        self._x = x0 if problem.bounds is None else x0.clip(*problem.bounds).astype(x0.dtype)
        self._predicted = self._prediction(self._x)
        require_finite(self._loss_of(self._predicted), x0.dtype)
        self._inner: Any = start(self._linearised(), self._x.copy())
        self.is_gradual, self.is_faithful = self._inner.is_gradual, False
        self.is_exact = self._inner.is_exact
        self._damping, self._column_norms, self._inner_steps = _FIRST_DAMPING, 0.0, 0
        self._damp()
        self._widest = stopping.spread(self._x)

    @property
    def linear(self) -> WarmRun:
        return self._inner

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "GaussNewtonRun":
        other = copy.copy(self)
        is_whole = other._accept() if self._inner_steps else True
        Run.__init__(other, problem)
        other._linearise(is_whole)
        return other

    def model(self) -> NDArray:
        x = self._inner.model() if self._inner_steps else self._x
        return x.astype(self._dtype, copy=False).reshape(self.problem.dims)

    def residual(self) -> NDArray:
        return self._inner.residual()

    def influence(self) -> NDArray:
        return self._inner.influence()

    def step(self, records: bool = True) -> None:
        if self._inner_steps >= _INNER_STEPS:
            self._linearise(self._accept())
        self._inner.step(records)
        self._note_inner_step(records)

    def steps(self) -> Iterator[Ending | None]:
        solver = self._solver
        while True:
            for ending in self._inner.steps():
                if ending is not None:
                    break
                self._note_inner_step(records=True)
                yield None
                is_enough = self.is_gradual and self._inner_steps >= max(
                    _INNER_STEPS, self.count / 2
                )
                if is_enough or self.count >= solver.max_iter:
                    break
            before, self.optimality = self._x, self._inner.optimality
            is_whole = self._accept()
            accuracy = solver.tol * self._inner.accuracy
            self._widest = max(self._widest, stopping.spread(self._x))
            allowed = stopping.allowed_distance(self._x, self._widest, accuracy)
            is_still = norm(self._x - before) <= allowed and self._gain <= accuracy**2
            if ending and is_still and solver.tol and getattr(self._inner, "tie", None) is None:
                yield ending
            if self._share == 0 and solver.tol:
                yield stopping.NOT_DOWNHILL
            if self.count >= solver.max_iter:
                yield stopping.OUT_OF_STEPS if solver.tol else stopping.AS_ASKED
            self._linearise(is_whole)

    def _note_inner_step(self, records: bool) -> None:
        self._inner_steps += 1
        if records:
            self.record_as(self._inner)

    def _accept(self) -> bool:
        """Move towards the linear problem's model. Returns whether all the way."""
        move = self._inner.model().ravel() - self._x
        change = self._inner.residual() + self.problem.data.ravel() - self._predicted
        value = self._loss_of(self._predicted) + self._prior_of(self._x)
        precision = max(np.finfo(each).eps for each in (self._dtype, self._predicted.dtype))
        rounding = 100 * precision * norm(self._predicted)
        self._inner_steps = 0
        for self._share in 0.5 ** np.arange(_MOST_HALVINGS):
            x = self._x + float(self._share) * move
            expected, found = self._predicted + float(self._share) * change, self._prediction(x)
            of_expected, of_found = self._loss_of(expected), self._loss_of(found)
            gain, error = value - of_expected - self._prior_of(x), norm(found - expected)
            # An inexact solve may predict a small rise, and then only the surprise counts.
            if (
                of_found - of_expected <= 0.9 * abs(gain) + _NEGLIGIBLE * abs(value)
                or error <= rounding
            ):
                self._x, self._predicted = x, found
                self._gain = 0.0 if norm(change) <= rounding else abs(gain / (value or 1))
                self.is_faithful = error <= _FAITHFUL * norm(found - self.problem.data.ravel())
                return self._share == 1
        self._share, self._gain = 0, math.inf
        return False

    def _linearise(self, is_whole: bool) -> None:
        self._inner = self._inner.continued(self._linearised(), None if is_whole else self._x)
        self._damping = self._damping / 30 if is_whole else max(10 * self._damping, _FIRST_DAMPING)
        self._damp()

    def _damp(self) -> None:
        if not self.is_gradual and self._damping > _NO_DAMPING:
            self._column_norms = np.maximum(self._column_norms, self._inner.column_norms())
            self._inner.tie = math.sqrt(self._damping) * self._column_norms

    def _linearised(self) -> Problem:
        """F(xᵏ) − J·xᵏ is its background."""
        problem = self.problem.as_one_term()
        jacobian = problem.operator.linearised(self._x)
        offset = self._predicted - forward(jacobian, self._x)
        return problem.replace(
            operator=jacobian,
            data=problem.data.astype(np.result_type(problem.data, offset)).ravel(),
            weights=None if problem.weights is None else problem.weights.ravel(),
            background=offset,
            bounds=problem.bounds or (None, None),
        )

    def _prediction(self, x: NDArray) -> NDArray:
        with np.errstate(all="ignore"):  # A long move may leave F's domain, and is cut back.
            predicted = np.array(self.problem.operator(x)).ravel()
        predicted = predicted.astype(np.result_type(predicted, np.float32), copy=False)
        background = self.problem.background
        return predicted if background is None else predicted + background.ravel()

    def _loss_of(self, predicted: NDArray) -> float:
        if not np.isfinite(predicted).all():
            return math.inf
        problem = self.problem
        dtype = np.result_type(predicted, problem.data, float)
        background = 0 if problem.background is None else problem.background.ravel()
        return loss_term(problem, dtype).freeze((predicted - background).astype(dtype))

    def _prior_of(self, x: NDArray) -> float:
        problem = self.problem
        value = sum(part.value(x) for part in problem.parts)
        return problem.beta * (
            value + sum(part.finite_value(part.output(x)) for part in problem.proximal)
        )
