"""Newton's method for a small problem, on the matrices of its operators."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real, norm
from invgd.objective.losses import loss_term
from invgd.objective.problem import Problem, scaled_parts
from invgd.objective.terms import PlainPenalty
from invgd.solvers import stopping
from invgd.solvers.methods.box import box_minimum
from invgd.solvers.methods.curvature import Curvature
from invgd.solvers.methods.dense import Inverse, real_matrix
from invgd.solvers.methods.envelope import AGREED, Envelope
from invgd.solvers.optimality import share_of
from invgd.solvers.run import Solver, WarmRun, require_finite, residual_of
from invgd.solvers.stopping import Ending

MOST_UNKNOWNS, MOST_ENTRIES = 400, 20_000_000  # Real ones; and in any operator's matrix.
# Kinks are rounded over a share of the mean magnitude: at first, after a nearby solve, and at last.
_FIRST_ROUNDING, _WARM_ROUNDING, _LAST_ROUNDING = 1.0, 1e-2, 1e-7
_FIRST_DAMPING, _SMALL_DAMPING = 0.03, 1e-5
_BALANCED = 1e-3  # The optimality at which multipliers take their next step.
_MOST_STEPS = 300


def is_small(problem: Problem, x: NDArray, most: int = MOST_UNKNOWNS) -> bool:
    unknowns = as_real(x).size
    operators = [part.operator for part in problem.all_parts]
    rows = max([problem.data.size, *(D.shape[0] for D in operators if D is not None)])
    return unknowns <= most and unknowns * rows <= MOST_ENTRIES


class NewtonRun(WarmRun):
    """Primal–dual Newton steps, with kinks that sharpen whenever a full step is taken.

    `tie` adds ½‖tie·(x − x0)‖² to the objective, and `envelopes` stand for its `ProxOperator`s.
    """

    accuracy = 0.01  # The last step's length, beside the tolerance. The one after would be tiny.
    is_exact, may_diverge = True, False
    tie: NDArray | None = None
    envelopes: Sequence[Envelope] = ()

    def __init__(self, solver: Solver, problem: Problem, x0: NDArray, earlier: Any = None) -> None:
        super().__init__(problem)
        self._solver, self._dtype = solver, x0.dtype if earlier is None else earlier._dtype
        x = x0.astype(np.result_type(x0.dtype, float))
        self._x = x if problem.bounds is None else x.clip(*problem.bounds)
        self._start, self._share = as_real(self._x).copy(), _FIRST_ROUNDING
        self._widest = stopping.spread(self._x)
        if earlier is not None and earlier.problem.operator is problem.operator:
            self.matrix, self._is_complex = earlier.matrix, earlier._is_complex
        else:
            is_complex = np.iscomplexobj(problem.data)
            self.matrix, self._is_complex = real_matrix(problem.operator, x, is_complex)
        self._loss = loss_term(problem, np.dtype(complex if self._is_complex else float))
        self._priors = [PlainPenalty(part) for part in scaled_parts(problem)]
        self._matrices: list[tuple[NDArray, bool]] = (
            earlier._matrices
            if earlier
            else [real_matrix(t.part.operator, x) for t in self._priors]
        )
        require_finite(self._freeze(self._x), x.dtype)
        by_datum = self.matrix.reshape(problem.data.size, -1, self.matrix.shape[1])
        self._curvatures = [
            *(
                Curvature(t, rows)
                for t, (rows, _) in zip(self._priors, self._matrices, strict=True)
            ),
            *(Curvature(t, np.vstack(by_datum[where])) for where, t in self._loss.penalties),
        ]
        if earlier is not None:
            self._share, self._widest = _WARM_ROUNDING, earlier._widest
            for curvature, before in zip(self._curvatures, earlier._curvatures, strict=True):
                curvature.largest = before.largest

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "NewtonRun":
        return NewtonRun(self._solver, problem, self._x if x0 is None else x0, self)

    @property
    def point(self) -> NDArray:
        """The flat model in double precision."""
        return self._x

    def model(self) -> NDArray:
        x = self._x.astype(self._dtype)
        for envelope in reversed(self.envelopes):
            envelope.part.impose(envelope.copy, x)
        return x.reshape(self.problem.dims)

    def residual(self) -> NDArray:
        return residual_of(self.problem, self._predicted)

    def influence(self) -> NDArray:
        weights, free = self._data_weights(), self._free(self._gradient()[0])
        for curvature in self._curvatures:
            curvature.forget()
        robust = zip(self._loss.penalties, self._curvatures[len(self._priors) :], strict=True)
        for (where, _), curvature in robust:  # An outlier has no influence.
            weights[where] *= 1 - curvature.flattening(0.0)[:, None]
        inverse = Inverse(self._root(1e-9)[:, free])
        half = inverse.half(self.matrix[:, free].T * np.sqrt(weights.ravel()))
        if not self._is_complex:
            return half
        half = np.ascontiguousarray(half).view(complex)  # A complex datum is two numbers.
        return half / 2**0.5 if np.iscomplexobj(self.problem.data) else half.real

    def column_norms(self) -> NDArray:
        """Of the weighted operator."""
        return np.sqrt(self._data_weights().ravel() @ self.matrix**2)

    def steps(self) -> Iterator[Ending | None]:
        tol, damping = self._solver.tol, _FIRST_DAMPING
        while self.count < self._solver.max_iter:
            rounded = [curvature.round_kink(self._share) for curvature in self._curvatures]
            value, gradient = self._freeze(self._x), self._gradient()[0]
            move = self._newton_move(gradient, damping)
            gain = -float(gradient @ move)
            step = self._searched(move, -gain) if gain > 0 else 0.0
            self._take(step, move)
            yield None

            gradient, pull = self._gradient()
            of_gain = math.sqrt(share_of(max(gain, 0), abs(value)))
            self.optimality = (
                share_of(norm(gradient * self._free(gradient)), pull) if pull else of_gain
            )
            is_sharp = not any(rounded) or self._share <= _LAST_ROUNDING
            is_sharp &= all(envelope.gap <= AGREED for envelope in self.envelopes)
            # A proximal step that is itself iterative has errors far above rounding.
            is_stuck = step < 1e-6 and self.envelopes
            if tol and is_sharp and (is_stuck or self._has_arrived(move, of_gain, damping)):
                yield stopping.SOLVED if self.optimality < tol else stopping.AT_PRECISION
            if tol and self.count >= _MOST_STEPS:
                yield stopping.UNRESOLVED
            is_full = step > 0.9 or gain <= 0
            damping = min(max(damping * (0.2 if is_full else 3), 1e-12), 1)
            if is_full:
                self._share = max(self._share / 5, _LAST_ROUNDING)
            for envelope in self.envelopes if self.optimality < _BALANCED or is_stuck else ():
                envelope.update()
        yield stopping.OUT_OF_STEPS if tol else stopping.AS_ASKED

    def _has_arrived(self, move: NDArray, of_gain: float, damping: float) -> bool:
        """Whether the move is short, and changes neither the objective nor the fit."""
        accuracy = self._solver.tol * self.accuracy
        is_bent = any(curvature.flattening(0.0).any() for curvature in self._curvatures)
        distance = norm(move) * max(is_bent * damping / _SMALL_DAMPING, 1)
        is_lost = norm(self.matrix @ move) <= 1e-13 * norm(self._predicted)
        is_near = distance <= stopping.allowed_distance(self._x, self._widest, accuracy)
        return is_near and (of_gain <= accuracy or is_lost)

    def _newton_move(self, gradient: NDArray, damping: float) -> NDArray:
        root, bounds = self._root(damping), self.problem.bounds
        if bounds is None:
            move = -Inverse(root)(gradient)
        else:
            low, high = (end - self._x for end in bounds)
            move = box_minimum(root, gradient, low, high)
            # A little too far, so that clipping puts them exactly on their bounds.
            move = np.where((move == low) | (move == high), move * (1 + 1e-12), move)
        for curvature in self._curvatures:
            curvature.expect(move)
        return move

    def _searched(self, move: NDArray, first: float) -> float:
        """The step, up to 1, at which the slope has fallen to a tenth. Values are too coarse."""

        def slope(step: float) -> float:
            self._freeze(self._x + step * move.view(self._x.dtype))
            return float(self._gradient(step * move)[0] @ move)

        low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
        if at_high <= -1e-3 * first:
            return 1.0
        for _ in range(30):
            step = low + (high - low) * min(max(at_low / (at_low - at_high), 0.2), 0.8)
            if 0.1 * first <= (found := slope(step)) <= 0:
                return step
            if found < 0:
                low, at_low = step, found
            else:
                high, at_high = step, found
        return low

    def _take(self, step: float, move: NDArray) -> None:
        x = self._x + step * move.view(self._x.dtype)
        self._x = x if self.problem.bounds is None else x.clip(*self.problem.bounds)
        value = self._freeze(self._x)
        value += sum(each.true_value() - each.term.value for each in self._curvatures)
        self._widest = max(self._widest, stopping.spread(self._x))
        self.record(
            step=step,
            misfit=math.sqrt(self._loss.squared_misfit / self.problem.count),
            change=step * norm(move) / (norm(self._x) or math.inf),
            objective=value,
        )

    def _freeze(self, x: NDArray) -> float:
        self._predicted = _output(self.matrix, self._is_complex, x)
        value = self._loss.freeze(self._predicted) + sum(each.freeze(x) for each in self.envelopes)
        for term, matrix in zip(self._priors, self._matrices, strict=True):
            reference = term.part.reference
            if reference is not None:
                reference = reference if np.iscomplexobj(x) else reference.real
            value += term.freeze(_output(*matrix, x if reference is None else x - reference))
        return value

    def _gradient(self, ahead: Any = 0.0) -> tuple[NDArray, float]:
        """Where the terms are frozen, this far `ahead` of x; and the norm of the priors' share."""
        pull = sum((each.gradient() for each in self.envelopes), np.zeros(self.matrix.shape[1]))
        for term, (rows, _) in zip(self._priors, self._matrices, strict=True):
            term.gradient(term.point, flux := np.empty_like(term.point), add=False)
            pull += as_real(flux) @ rows
        self._loss.gradient(self._predicted, flux := np.empty_like(self._predicted), add=False)
        gradient = pull + as_real(flux) @ self.matrix
        if self.tie is not None:
            gradient += self.tie**2 * (as_real(self._x) + ahead - self._start)
        return gradient, norm(pull)

    def _root(self, damping: float) -> NDArray:
        """B, for which BᵀB is the Hessian."""
        weights = self._data_weights()
        for where, _ in self._loss.penalties:
            weights[where] = 0
        roots = [(self.matrix * np.sqrt(weights).reshape(-1, 1))] if weights.any() else []
        roots += [curvature.root(damping) for curvature in self._curvatures]
        roots += [envelope.root() for envelope in self.envelopes]
        return np.vstack(roots if self.tie is None else [*roots, np.diag(self.tie)])

    def _data_weights(self) -> NDArray:
        """A row for each datum, and a column for each of its real numbers."""
        weights = 1.0 if self._loss.weights is None else self._loss.weights[:, None]
        return weights * np.ones((self.problem.data.size, 1 + self._is_complex))

    def _free(self, gradient: NDArray) -> NDArray:
        """The entries that do not push against a bound."""
        (low, high), x = self.problem.bounds or (-np.inf, np.inf), as_real(self._x)
        return ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))


def _output(matrix: NDArray, is_complex: bool, x: NDArray) -> NDArray:
    return (matrix @ as_real(x)).view(complex if is_complex else float)
