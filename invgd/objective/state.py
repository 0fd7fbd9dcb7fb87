"""A problem in the course of being solved: the current point and the terms frozen at it."""

import math
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.objective.losses import loss_term
from invgd.objective.penalties import adapts
from invgd.objective.problem import Problem, scaled_parts
from invgd.objective.terms import Composed, Linearised, Sum, Term, penalty_term
from invgd.operators.nonlinear import NonlinearOperator, predict

# Kept operator outputs gather rounding errors, so they are recomputed after this many moves.
_MOVES_PER_REFRESH = 50


class State:
    """All that a solver sees: flat vectors, a value, a gradient and a frozen Hessian.

    Args:
        problem: With β a number. An infinite β is the flow: the regularizer alone.
        start: The flat first model, which the state takes over.
    """

    free: NDArray | None = None  # The entries that may move, if not all.

    def __init__(self, problem: Problem, start: NDArray) -> None:
        self.problem, self.dtype, self.x = problem, start.dtype, start
        self.is_flow = problem.beta == math.inf
        parts = problem.parts if self.is_flow else scaled_parts(problem)
        built = [penalty_term(part, start.dtype) for part in parts]
        self.penalties = [penalty for _, penalty in built]
        self._prior = Sum([term for term, _ in built])
        self._sum = Sum(self._terms())
        self._gradients = self._gradient_buffers()
        self._moves, self._is_measured = 0, False
        self.size = math.sqrt(vectors.dot(self.x, self.x))
        self.freeze()

    def _terms(self) -> list[Term]:
        """Make the loss, and return all terms with the data's first."""
        operator, x = self.problem.operator, self.x
        is_complex = np.iscomplexobj(self.problem.data)
        if operator is None and is_complex and not np.iscomplexobj(x):
            operator = pylops.Identity(x.size)
        # Only an operator's output tells its kind: some take complex numbers to real ones.
        with np.errstate(all="ignore"):
            predicted = predict(operator, x)
        is_complex |= np.iscomplexobj(predicted)
        dtype = np.result_type(x.real.dtype, 1j if is_complex else 1.0)
        self._fit: Any = loss_term(self.problem, dtype)
        self.loss = self._fit
        if isinstance(operator, NonlinearOperator):
            self._fit = Linearised(operator, self.loss, is_complex)
        elif operator is not None:
            self._fit = Composed(operator, self.loss, is_complex)
            self._fit.keep(predicted, x)
        return [self._fit] * (not self.is_flow) + self._prior.terms

    def _gradient_buffers(self) -> list[NDArray]:
        return [np.empty_like(self.x), np.empty_like(self.x)]

    @property
    def operator(self) -> pylops.LinearOperator | None:
        """The forward model's Jacobian at x, or `None` for the identity."""
        is_linear = not isinstance(self.problem.operator, NonlinearOperator)
        return self.problem.operator if is_linear else self._fit.operator

    @property
    def data_term_varies(self) -> bool:
        """Whether its frozen Hessian depends on x."""
        return self.loss.varies or isinstance(self.problem.operator, NonlinearOperator)

    @property
    def adaptive(self) -> bool:
        """Whether a threshold follows x, which moves the objective itself."""
        return any(adapts(term.part.penalty) for term in self.penalties)

    def model(self) -> NDArray:
        """The current model, shaped. It may share memory with the state."""
        return self.x.reshape(self.problem.dims)

    def misfit(self) -> float:
        """The root mean square of the weighted residual."""
        if self.is_flow:  # The data term is not in the sum, so nothing has frozen it.
            self.loss.freeze(self.x)
        return math.sqrt(self.loss.squared_misfit / self.problem.count)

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
        x = self.model().ravel()
        pull = np.zeros_like(x)
        self._prior.gradient(x, pull, add=False)
        return self.restrict(pull)

    def restrict(self, v: NDArray) -> NDArray:
        """The part of v along which x may move, in place."""
        return v

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        """The slope, the squared length and the frozen curvature along d."""
        self._is_measured = True
        return *vectors.dots(d, gradient, d), self._sum.curvature(d)

    def mean_data_curvature(self) -> float:
        """The frozen curvature of the data term in a random direction."""
        self._is_measured = False
        signs = vectors.random_signs(self.x.size, self.x.dtype)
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
        self.size = math.sqrt(vectors.add_scaled(self.x, scale, d))
        self._moves += 1
        # The terms can follow x only along the direction that `along` has just shown them.
        can_follow = not self._leaves_line() and self._is_measured
        self._sum.moved(scale if can_follow and self._moves % _MOVES_PER_REFRESH else None)
        self._is_measured = False
        self.freeze()

    def _leaves_line(self) -> bool:
        """A subclass's chance to correct x after a move; whether it did."""
        return False
