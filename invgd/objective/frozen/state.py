"""An objective in the course of being solved: the current point and the terms frozen at it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd.linalg import backend
from invgd.objective.frozen.terms import Composed, Linearised, Sum, frozen_penalty
from invgd.objective.functions.penalties import adapts
from invgd.objective.lower import Objective
from invgd.operators.nonlinear import predict

# Kept operator outputs gather rounding errors, so they are recomputed after this many moves.
_MOVES_PER_REFRESH = 50


class State:
    """All that a descent sees: flat vectors, a value, a gradient and a frozen Hessian.

    It takes the flat `start` over. `frozen` makes each smooth term's frozen form.
    """

    free: NDArray | None = None  # The entries that may move, if not all.

    def __init__(
        self, objective: Objective, start: NDArray, frozen: Callable[..., Any] = frozen_penalty
    ) -> None:
        self.objective, self.dtype, self.x = objective, start.dtype, start
        built = [frozen(term, start.dtype) for term in objective.smooth]
        self.penalties = [penalty for _, penalty in built]
        self.prior = Sum([whole for whole, _ in built])
        self._sum = Sum(self._terms())
        self._gradients = self._gradient_buffers()
        self._moves, self._is_measured = 0, False
        self.size = backend.norm(self.x)
        self.freeze()

    def _terms(self) -> list[Any]:
        """Make the loss, and return all terms with the data's first."""
        objective, operator, x = self.objective, self.objective.operator, self.x
        if operator is None and np.iscomplexobj(objective.data) and not np.iscomplexobj(x):
            operator = pylops.Identity(x.size)
        # Only an operator's output tells its kind: some take complex numbers to real ones.
        with np.errstate(all="ignore"):
            output = predict(operator, x)
        self._fit: Any = objective.loss(backend.in_precision(output[:0], x))
        self.loss, is_complex = self._fit, np.iscomplexobj(self._fit.data)
        if objective.is_nonlinear:
            self._fit = Linearised(operator, self.loss, is_complex)
        elif operator is not None:
            self._fit = Composed(operator, self.loss, is_complex)
            self._fit.keep(output, x)
        return [self._fit] * (not objective.is_flow) + self.prior.terms

    def _gradient_buffers(self) -> list[NDArray]:
        return [np.empty_like(self.x), np.empty_like(self.x)]

    @property
    def operator(self) -> pylops.LinearOperator | None:
        """The forward model's Jacobian at x, or `None` for the identity."""
        return self._fit.operator if self.objective.is_nonlinear else self.objective.operator

    @property
    def data_term_varies(self) -> bool:
        """Whether its frozen Hessian depends on x."""
        return self.loss.varies or self.objective.is_nonlinear

    @property
    def adaptive(self) -> bool:
        """Whether a threshold follows x, which moves the objective itself."""
        return any(adapts(each.term.penalty) for each in self.penalties)

    def model(self) -> NDArray:
        """The current one, flat. It may share memory with the state."""
        return self.x

    def misfit(self) -> float:
        """The root mean square of the weighted residual."""
        if self.objective.is_flow:  # The data term is not in the sum, so nothing has frozen it.
            self.loss.freeze(self.x)
        return math.sqrt(self.loss.squared_misfit / self.objective.count)

    def full_gradient(self) -> NDArray:
        """Two buffers take turns, so the one before it stays valid until the next call."""
        self._gradients.reverse()
        self._sum.gradient(self.x, self._gradients[0], add=False)
        return self._gradients[0]

    def gradient(self) -> NDArray:
        """The gradient, on the entries that may move."""
        return self.full_gradient()

    def prior_gradient(self) -> NDArray:
        """The regularizer's share of that, as a flat model."""
        x = self.model()
        pull = np.zeros_like(x)
        self.prior.gradient(x, pull, add=False)
        return self.restrict(pull)

    def restrict(self, v: NDArray) -> NDArray:
        """The part of v along which x may move, in place."""
        return v

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        """The slope, the squared length and the frozen curvature along d."""
        self._is_measured = True
        return *backend.dots(d, gradient, d), self._sum.curvature(d)

    def mean_data_curvature(self) -> float:
        """The frozen curvature of the data term in a random direction."""
        self._is_measured = False
        signs = backend.random_signs(self.x.size, self.x.dtype)
        return self._sum.terms[0].curvature(signs) / signs.size

    def apply(self, v: NDArray, out: NDArray) -> NDArray:
        """The frozen Hessian times v, on the entries that may move."""
        self._sum.apply(v, out, add=False)
        return self.restrict(out)

    def move(self, step: float, d: NDArray) -> None:
        """Go to x − step·d, and freeze the terms there."""
        self._shift(-step, d)

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        """Replace the last move, of length `step`, by a shorter one."""
        self._shift(step - shorter, d)

    def freeze(self) -> None:
        self.value = self._sum.freeze(self.x)

    def _shift(self, scale: float, d: NDArray) -> None:
        self.size = math.sqrt(backend.add_scaled(self.x, scale, d))
        self._moves += 1
        # The terms can follow x only along the direction that `along` has just shown them.
        can_follow = not self._leaves_line() and self._is_measured
        self._sum.moved(scale if can_follow and self._moves % _MOVES_PER_REFRESH else None)
        self._is_measured = False
        self.freeze()

    def _leaves_line(self) -> bool:
        """A subclass's chance to correct x after a move; whether it did."""
        return False
