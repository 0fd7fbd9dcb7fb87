"""Newton's method for a small problem, on the matrices of its operators."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm, spread
from invgd.linalg.box import box_minimum
from invgd.linalg.direct import Inverse, is_small, real_matrix
from invgd.linalg.preconditioners.choice import is_named
from invgd.objective.lower import Objective
from invgd.solvers import stopping
from invgd.solvers.loop import Solver, WarmRun, require_finite
from invgd.solvers.methods.curvature import Curvature
from invgd.solvers.methods.envelope import AGREED, Envelope
from invgd.solvers.stopping import Ending, share_of

# Kinks are rounded over a share of the mean magnitude: after a nearby solve, and at last.
_WARM_ROUNDING, _LAST_ROUNDING = 1e-2, 1e-7
_FIRST_DAMPING, _SMALL_DAMPING = 0.03, 1e-5
_BALANCED = 1e-3  # The optimality at which multipliers take their next step.
_MOST_STEPS = 300


def suits_newton(solver: Solver, objective: Objective, x: NDArray, most: float) -> bool:
    operators = [objective.operator, *(term.operator for term in objective.terms)]
    return is_named(solver.preconditioner, "auto") and is_small(operators, x, most)


class NewtonRun(WarmRun):
    """Primal–dual Newton steps, with kinks that sharpen whenever a full step is taken.

    Each term that is not smooth becomes its envelope, for one of `mus`. `tie` adds
    ½‖tie·(x − x0)‖² to the objective.
    """

    accuracy = 0.01  # The last step's length, beside the tolerance. The one after would be tiny.
    is_exact, may_diverge, unfinished = True, False, stopping.OUT_OF_STEPS
    tie: NDArray | None = None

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
        self._start, self._damping = as_real(x).copy(), _FIRST_DAMPING
        self._share = _WARM_ROUNDING if earlier else 1.0
        self._widest: float = earlier._widest if earlier else spread(x)
        terms = objective.smooth + objective.proximal
        is_known = earlier and earlier.objective.operator is objective.operator
        is_complex = np.iscomplexobj(objective.data)
        self._data: Any = (
            earlier._data if is_known else real_matrix(objective.operator, x, is_complex)
        )
        self._matrices: Any = (
            earlier._matrices if earlier else [real_matrix(t.operator, x) for t in terms]
        )
        self._matrix, self._loss = self._data.matrix, objective.loss(self._data(x))

        by_datum = self._matrix.reshape(objective.data.size, -1, self._matrix.shape[1])
        rows = [rows for rows, _ in self._matrices]
        curved: list[Any] = [
            (term, each, None) for term, each in zip(objective.smooth, rows, strict=False)
        ]
        curved += [
            (it.term, np.concatenate(by_datum[at]), it.given) for at, it in self._loss.robust
        ]
        before = earlier._curvatures if earlier else [None] * len(curved)
        self._curvatures: Any = [
            Curvature(a, b, c, old) for (a, b, c), old in zip(curved, before, strict=True)
        ]
        count = len(objective.smooth)
        self._envelopes = list(map(Envelope, objective.proximal, rows[count:], mus))
        self._priors = self._curvatures[:count] + self._envelopes
        self._robust = list(zip(self._loss.robust, self._curvatures[count:], strict=True))
        self._gradient(x)
        require_finite(self._value(), x.dtype)

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "NewtonRun":
        return NewtonRun(self.solver, objective, self._x if x0 is None else x0, earlier=self)

    def step(self) -> None:
        x, damping, envelopes = self._x, self._damping, self._envelopes
        is_rounded = any([curvature.round_kink(self._share) for curvature in self._curvatures])  # noqa: C419
        gradient, value = self._gradient(x)[0], self._value()
        move = self._newton_move(gradient)
        gain = -float(gradient @ move)
        step = self._searched(move, -gain) if gain > 0 else 0.0
        self._x = x = self.objective.clipped(x + step * move.view(x.dtype))
        self._widest = max(self._widest, spread(x))
        gradient, pull = self._gradient(x)
        self.record(
            step=step,
            misfit=math.sqrt(self._loss.squared_misfit / self.objective.count),
            change=step * norm(move) / (norm(x) or math.inf),
            objective=self._value(),
        )

        of_gain = math.sqrt(share_of(max(gain, 0), abs(value)))
        self.optimality = share_of(norm(gradient * self._free(gradient)), pull) if pull else of_gain
        is_sharp = not is_rounded or self._share <= _LAST_ROUNDING
        is_sharp &= all(envelope.gap <= AGREED for envelope in envelopes)
        # A proximal step that is itself iterative has errors far above rounding.
        is_stuck = step < 1e-6 and bool(envelopes)
        self._has_ended = is_sharp and (is_stuck or self._has_arrived(move, of_gain))
        is_full = step > 0.9 or gain <= 0
        self._damping = min(max(damping * (0.2 if is_full else 3), 1e-12), 1)
        self._share = max(self._share / 5, _LAST_ROUNDING) if is_full else self._share
        for envelope in envelopes if self.optimality < _BALANCED or is_stuck else ():
            envelope.update()

    def ending(self) -> Ending | None:
        if self._has_ended:
            return stopping.SOLVED if self.optimality < self.solver.tol else stopping.AT_PRECISION
        return stopping.UNRESOLVED if self.count >= _MOST_STEPS else None

    def model(self) -> NDArray:
        x = self._x.astype(self._dtype)
        for envelope in reversed(self._envelopes):
            envelope.stated.impose(envelope.z, x)
        return x

    def residual(self) -> NDArray:
        return self.objective.residual(self._output)

    def influence(self) -> NDArray:
        free, weights = self._free(self._gradient(self._x)[0]), self._data_weights()
        for curvature in self._curvatures:
            curvature.expect(None)
        for (where, _), curvature in self._robust:  # An outlier has no influence.
            weights[where] *= 1 - curvature.flattening(0.0)[:, None]
        inverse = Inverse(self._root(1e-9)[:, free])
        half = inverse.half(self._matrix[:, free].T * np.sqrt(weights.ravel()))
        if not self._data.is_complex:
            return half
        half = np.ascontiguousarray(half).view(complex)  # A complex datum is two numbers.
        return half / 2**0.5 if np.iscomplexobj(self.objective.data) else half.real

    def column_norms(self) -> NDArray:
        """Of the weighted operator."""
        return np.sqrt(self._data_weights().ravel() @ self._matrix**2)

    def _has_arrived(self, move: NDArray, of_gain: float) -> bool:
        """Whether the move is short, and changes neither the objective nor the fit."""
        accuracy = self.solver.tol * self.accuracy
        is_bent = any(curvature.flattening(0.0).any() for curvature in self._curvatures)
        distance = norm(move) * max(is_bent * self._damping / _SMALL_DAMPING, 1)
        is_lost = norm(self._matrix @ move) <= 1e-13 * norm(self._output)
        is_near = distance <= stopping.allowed_distance(self._x, self._widest, accuracy)
        return is_near and (of_gain <= accuracy or is_lost)

    def _newton_move(self, gradient: NDArray) -> NDArray:
        root, bounds = self._root(self._damping), self.objective.bounds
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
            return float(self._gradient(self._x + step * move.view(self._x.dtype))[0] @ move)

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

    def _gradient(self, x: NDArray) -> tuple[NDArray, float]:
        """At x, where all terms are then frozen; and the norm of the priors' share."""
        pull = np.zeros(self._matrix.shape[1])
        for prior, dense in zip(self._priors, self._matrices, strict=True):
            pull += as_real(prior.flux(dense(prior.stated.centred(x)))) @ dense.matrix
        self._output = y = self._data(x)
        self._of_loss = self._loss.freeze(y)
        self._loss.gradient(y, flux := np.empty_like(y))
        for (where, loss), curvature in self._robust:
            flux[where] = curvature.flux(y[where] - loss.data)
        gradient = pull + as_real(flux) @ self._matrix
        if self.tie is not None:
            gradient += self.tie**2 * (as_real(x) - self._start)
        return gradient, norm(pull)

    def _value(self) -> float:
        return self._of_loss + sum(prior.value() for prior in self._priors)

    def _root(self, damping: float) -> NDArray:
        """B, for which BᵀB is the Hessian."""
        weights = self._data_weights()
        for where, _ in self._loss.robust:
            weights[where] = 0
        roots = [(self._matrix * np.sqrt(weights).reshape(-1, 1))] if weights.any() else []
        roots += [each.root(damping) for each in self._curvatures + self._envelopes]
        return np.vstack(roots if self.tie is None else [*roots, np.diag(self.tie)])

    def _data_weights(self) -> NDArray:
        """A row for each datum, and a column for each of its real numbers."""
        weights = 1.0 if self._loss.weights is None else self._loss.weights[:, None]
        return weights * np.ones((self.objective.data.size, 1 + self._data.is_complex))

    def _free(self, gradient: NDArray) -> NDArray:
        """The entries that do not push against a bound."""
        (low, high), x = self.objective.bounds or (-np.inf, np.inf), as_real(self._x)
        return ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
