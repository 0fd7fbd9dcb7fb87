"""Newton's method, for an objective whose matrices can be factorised."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm, spread
from invgd.linalg.constrained import Program
from invgd.linalg.direct import MatrixForm
from invgd.linalg.sparse import squared
from invgd.objective.lower import Objective
from invgd.solvers import stopping
from invgd.solvers.loop import Solver, WarmRun, require_finite
from invgd.solvers.methods.curvature import Curvature
from invgd.solvers.methods.envelope import AGREED, Envelope
from invgd.solvers.methods.structure import ordered_terms, structure_of
from invgd.solvers.stopping import Ending, share_of

# Kinks are rounded over a share of the mean magnitude: after a nearby solve, and at last.
_WARM_ROUNDING, _LAST_ROUNDING = 1e-2, 1e-7
_FIRST_DAMPING, _SMALL_DAMPING = 0.03, 1e-5
_BALANCED = 1e-3  # The optimality at which multipliers take their next step.
_MOST_STEPS = 300


class NewtonRun(WarmRun):
    """Primal–dual Newton steps, with kinks that sharpen after each long step.

    Each step meets the bounds and the limits exactly. Any other term that is not smooth becomes
    its envelope, for one of `mus`. `tie` adds ½‖tie·(x − x0)‖² to the objective.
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
        self._start, self.damping = as_real(x), _FIRST_DAMPING
        self.rounding = _WARM_ROUNDING if earlier else 1.0
        self._widest: float = earlier._widest if earlier else spread(x)
        structure: Any = structure_of(objective, x)
        self._factoriser, self._matrices = structure.factoriser, structure.matrices
        self._terms = ordered_terms(objective)
        self._outputs = self._outputs_at(x)
        self._loss = objective.loss(self._outputs[0])

        curved: Any = [(term, None) for term in objective.smooth]
        curved += [(loss.term, loss.given) for _, loss in self._loss.robust]
        before = earlier._curvatures if earlier else [None] * len(curved)
        self._curvatures: Any = [
            Curvature(term, given, old) for (term, given), old in zip(curved, before, strict=True)
        ]
        count = len(objective.smooth)
        self._mus, self._envelopes = mus, list(map(Envelope, self._terms[count:], mus))
        self._priors = self._curvatures[:count] + self._envelopes
        self._robust = list(zip(self._loss.robust, self._curvatures[count:], strict=True))
        self._limits = self._terms[len(self._priors) :]
        self._sides: Any = earlier._sides if earlier else None
        self._program: Any = None
        self._gradient: Any = None

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "NewtonRun":
        return NewtonRun(self.solver, objective, self._x if x0 is None else x0, self._mus, self)

    def step(self) -> None:
        if self._gradient is None:
            self._freeze()
            require_finite(self._value, self._x.dtype)
        x, value, was_rounded = self._x, self._value, self._is_rounded
        move, reaction = self._newton_move()
        changes = [matrix(move) for matrix in self._matrices[: 1 + len(self._priors)]]
        for curvature, change in self._with_curvatures(changes):
            curvature.expect(change)
        # With the limits' share, the move leads downhill even from outside them.
        gain, step = -float((self._gradient + reaction) @ move), 1.0
        if not self.objective.is_quadratic:
            step = self._searched(move, changes, -gain, reaction) if gain > 0 else 0.0
        self._x = x = self.objective.clipped(x + step * move.view(x.dtype))
        self._widest, self._outputs = max(self._widest, spread(x)), self._outputs_at(x)

        is_sharp = not was_rounded or self.rounding < 2 * _LAST_ROUNDING
        is_long, damping = step > 0.5 or gain <= 0, self.damping
        self.damping = min(max(damping * (0.1 if is_long else 3), 1e-12), 1)
        self.rounding = self.rounding / (10 if is_long and not is_sharp else 1)
        pull = self._freeze()
        self.record(
            step=step,
            misfit=math.sqrt(self._loss.squared_misfit / self.objective.count),
            change=step * norm(move) / (norm(x) or math.inf),
            objective=self._value,
        )

        of_gain = math.sqrt(share_of(abs(gain), abs(value)))
        self._has_pull = pull > 0 or self.objective.is_quadratic
        left = self._free_part(self._gradient + reaction)
        self.optimality = share_of(norm(left), pull) if pull else of_gain
        is_sharp &= all(envelope.gap <= AGREED for envelope in self._envelopes)
        # A proximal step that is itself iterative has errors far above rounding.
        is_stuck = step < 1e-6 and bool(self._envelopes)
        has_arrived = is_sharp and (
            is_stuck or self._has_arrived(move, changes[0], of_gain, damping)
        )
        self._arrivals = has_arrived * (self._arrivals + 1)
        if self._envelopes and (self.optimality < _BALANCED or is_stuck):
            for envelope in self._envelopes:
                envelope.update()
            self._freeze()

    def ending(self) -> Ending | None:
        if self._arrivals and self.optimality < self.solver.tol:
            return stopping.SOLVED
        if self._arrivals > 3:  # Beside a sharp kink, a tiny move may still mend the gradient.
            return stopping.AT_PRECISION
        return stopping.UNRESOLVED if self.count >= _MOST_STEPS else None

    def model(self) -> NDArray:
        x = self._x.astype(self._dtype)
        for envelope in reversed(self._envelopes if self.count else []):
            envelope.term.impose(envelope.z, x)
        return x

    def residual(self) -> NDArray:
        return self.objective.residual(self._outputs[0])

    def leverages(self) -> NDArray:
        if self._gradient is None:
            self._freeze()
        program, weights = self._linearised(1e-9), self._data_weights()
        for (where, _), curvature in self._robust:  # An outlier has no influence.
            weights[where] *= 1 - curvature.bend(0.0)[:, None]
        inverse = (
            program.inverse(self._sides) if self._sides is not None else program.form.inverse()
        )
        each = weights * inverse.variances(self._matrices[0].rows).reshape(weights.shape)
        return each.sum(axis=1) if np.iscomplexobj(self.objective.data) else each[:, 0]

    def column_norms(self) -> NDArray:
        """Of the weighted operator."""
        self._loss.freeze(self._outputs[0])
        return np.sqrt(self._data_weights().ravel() @ squared(self._matrices[0].rows))

    def _has_arrived(self, move: NDArray, change: NDArray, of_gain: float, damping: float) -> bool:
        """Whether the move is short, and changes neither the objective nor the fit."""
        accuracy = self.solver.tol * self.accuracy
        if self.optimality < accuracy**2 and self._has_pull:
            return True
        is_bent = any(curvature.is_bent for curvature in self._curvatures)
        distance = norm(move) * max(is_bent * damping / _SMALL_DAMPING, 1)
        is_lost = norm(change) <= 1e-13 * norm(self._outputs[0])
        is_near = distance <= stopping.allowed_distance(self._x, self._widest, accuracy)
        return is_near and (of_gain <= accuracy or is_lost)

    def _newton_move(self) -> tuple[NDArray, Any]:
        """Beside it, the limits' share of the gradient."""
        program = self._linearised(self.damping)
        if not (self._limits or self.objective.bounds):
            return -program.form.inverse()(self._gradient), 0.0
        ends = [self.objective.bounds or (-np.inf, np.inf), *(term.limits for term in self._limits)]
        outputs = [as_real(self._x), *self._outputs[1 + len(self._priors) :]]
        low, high = (
            np.concatenate([pair[k] - y for pair, y in zip(ends, outputs, strict=True)])
            for k in (0, 1)
        )
        guess = (high <= 0) * 1 - (low >= 0) if self._sides is None else self._sides
        move, self._sides, forces = program.minimum(self._gradient, low, high, guess)
        # A little too far, so that clipping puts them exactly on their bounds.
        move = move * (1 + 1e-12 * (self._sides[: move.size] != 0))
        return move, program.pull(forces)

    def _searched(
        self, move: NDArray, changes: list[NDArray], first: float, reaction: Any
    ) -> float:
        """The step, up to 1, at which the slope is small. Values are too coarse to tell by."""

        of_limits = np.sum(reaction * move)

        def slope(step: float) -> float:
            pairs = zip(self._outputs, changes, strict=False)
            fluxes = self._fluxes([y + step * change for y, change in pairs])
            of_tie = 0.0 if self.tie is None else self._tied(step * move) @ move
            return float(
                sum(np.vdot(*pair).real for pair in zip(fluxes, changes, strict=True))
                + of_tie
                + of_limits
            )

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

    def _freeze(self) -> float:
        """Take the value and the gradient at x. Returns the norm of the priors' share of that."""
        pairs = self._with_curvatures(self._outputs, are_residuals=True)
        self._is_rounded = sum(curvature.round_kink(y, self.rounding) for curvature, y in pairs) > 0
        pairs = zip(self._fluxes(self._outputs), self._matrices, strict=False)
        of_data, *of_priors = (matrix.pulled_back(flux) for flux, matrix in pairs)
        pull = functools.reduce(np.add, of_priors) if of_priors else np.zeros(1)
        self._gradient = of_data + (pull if self.tie is None else pull + self._tied(0.0))
        values = (
            term.value(y) for term, y in zip(self.objective.smooth, self._outputs[1:], strict=False)
        )
        self._value = self._of_loss + sum(values) + sum(each.value() for each in self._envelopes)
        return norm(pull)

    def _fluxes(self, outputs: list[NDArray]) -> list[NDArray]:
        """The gradient of the loss and of each prior by its output, where it is then frozen."""
        y = outputs[0]
        self._of_loss = self._loss.freeze(y)
        self._loss.gradient(y, flux := np.empty_like(y))
        for (where, loss), curvature in self._robust:
            flux[where] = curvature.flux(y[where] - loss.data)
        return [flux, *(prior.flux(y) for prior, y in zip(self._priors, outputs[1:], strict=False))]

    def _linearised(self, damping: float) -> Program:
        """With the Hessian at x. A quadratic's stays, and so does its factorisation."""
        if self._program and self.objective.is_quadratic:
            return self._program
        rows, weights = [matrix.rows for matrix in self._matrices], self._data_weights()
        width = weights.shape[1]
        for (where, _), curvature in self._robust:
            first, last, _ = where.indices(len(weights))
            rows[0], own = curvature.hessian(rows[0], damping, slice(width * first, width * last))
            weights[where] = np.reshape(own, (-1, width)) if np.ndim(own) else own
        each = [1.0 if self._loss.weights is None else weights.ravel()]
        for number, prior in enumerate(self._priors, 1):
            rows[number], own = prior.hessian(rows[number], damping)
            each.append(own)
        each += [0.0] * len(self._limits)
        form = MatrixForm(self._factoriser, rows, each, 0.0 if self.tie is None else self.tie**2)
        self._program = Program(form, len(self._limits))
        return self._program

    def _outputs_at(self, x: NDArray) -> list[NDArray]:
        points = [x, *(term.centred(x) for term in self._terms)]
        return [matrix(point) for matrix, point in zip(self._matrices, points, strict=True)]

    def _with_curvatures(self, outputs: list[NDArray], are_residuals: bool = False) -> Any:
        """Each smooth prior's and each robust loss's, with its own part of the outputs."""
        of_data = [outputs[0][at] - are_residuals * loss.data for at, loss in self._loss.robust]
        return zip(
            self._curvatures, outputs[1 : 1 + len(self.objective.smooth)] + of_data, strict=True
        )

    def _tied(self, move: Any) -> NDArray:
        return np.square(self.tie) * (as_real(self._x) + move - self._start)

    def _data_weights(self) -> NDArray:
        """A row for each datum, and a column for each of its real numbers."""
        weights = 1.0 if self._loss.weights is None else self._loss.weights[:, None]
        return weights * np.ones((self.objective.data.size, 1 + self._matrices[0].is_complex))

    def _free_part(self, gradient: NDArray) -> NDArray:
        """Without the entries that push against a bound."""
        if self.objective.bounds is None:
            return gradient
        (low, high), x = self.objective.bounds, self._x
        return gradient * ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
