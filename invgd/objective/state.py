"""A problem in the course of being solved: the current point and the terms frozen at it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.objective.losses import LeastSquares, loss_term
from invgd.objective.penalties import adapts
from invgd.objective.problem import Problem
from invgd.objective.spectral import BlurredSquares, Synthesis
from invgd.objective.terms import Composed, Sum, Term, penalty_term
from invgd.operators._base import Differences, factors, is_ours
from invgd.operators._blur import Blur, transfer_function
from invgd.operators._mixing import ChannelRotation

# Kept operator outputs gather rounding errors, so they are recomputed after this many moves.
_MOVES_PER_REFRESH = 50


class State:
    """All that a solver sees: flat vectors, a value, a gradient and a frozen Hessian.

    Args:
        problem: With β a number. An infinite β is the flow: the regularizer alone.
        start: The flat first model, which the state takes over.
        spectral: Whether `x` may be in Fourier coordinates, if the operator gains from them.
    """

    momentum: float | None = None  # Set by a state that prepares Jacobi steps; see `velocity`.

    def __init__(self, problem: Problem, start: NDArray, spectral: bool) -> None:
        self.problem, self.dtype = problem, start.dtype
        self.is_flow = problem.beta == math.inf
        beta = 1.0 if self.is_flow else float(problem.beta)
        parts = [replace(p, scale=beta * p.scale) for p in problem.regularizer._parts]
        built = [penalty_term(part, start.dtype) for part in parts if part.scale or self.is_flow]
        self.penalties = [penalty for _, penalty in built]
        self.adaptive = any(adapts(part.penalty) for part in parts)
        self.fourier_axes = _fourier_axes(problem)
        self.basis: Synthesis | None = None
        self.transfer: Any = None
        self.x = start
        terms = [term for term, _ in built]
        if spectral and _suits_fourier_coordinates(problem, start):
            terms = self._in_fourier_coordinates(terms)
        else:
            terms = self._in_pixels(terms)
        self._sum = Sum(terms)
        self._gradient = np.zeros(self.x.shape, self.x.dtype)
        self._spare = np.empty_like(self.x) if self.momentum is None else self._gradient
        self._moves, self._measured = 0, False
        self.free: NDArray | None = None
        self._project()
        self.size = math.sqrt(vectors.dot(self.x, self.x))
        self._freeze()

    def _in_pixels(self, penalties: list[Term]) -> list[Term]:
        operator = self.problem.operator
        complex_output = np.iscomplexobj(self.x) or np.iscomplexobj(self.problem.data)
        if operator is not None and not is_ours(operator):
            complex_output |= operator.dtype.kind == "c" and operator.clinear
        self.loss = loss_term(self.problem, complex_output)
        if operator is None:
            if complex_output and not np.iscomplexobj(self.x):  # A real model of complex data.
                self.loss = loss_term(self.problem._with(data=self.problem.data.real.copy()), False)
            return penalties if self.is_flow else [self.loss, *penalties]
        return [Composed(operator, self.loss, complex_output), *penalties]

    def _in_fourier_coordinates(self, penalties: list[Term]) -> list[Term]:
        problem, axes = self.problem, self.fourier_axes
        *outer, blur = factors(problem.operator)
        transfer = transfer_function(blur.psf, problem.dims, axes, self.dtype)
        self.basis = Synthesis(problem.dims, axes)
        repeating = np.broadcast_to(transfer, self.basis.dims)[(0,) * axes[0]].flatten()
        self.transfer = repeating.reshape(self.basis.dims[axes[0] :])
        image, self.x = self.x, self.basis.rmatvec(self.x)
        self.loss = loss_term(problem, complex_output=False)
        fit: Term
        if type(self.loss) is LeastSquares and problem.weights is None and not outer:
            data = problem.data.ravel()
            spectrum = self.x.copy() if np.array_equal(image, data) else self.basis.rmatvec(data)
            fit = self.loss = BlurredSquares(spectrum, repeating)
        else:
            blurred = Synthesis(problem.dims, axes, repeating)
            fit = Composed(outer[0] @ blurred if outer else blurred, self.loss, False)
        if not penalties:
            return [fit]
        self._in_image = Composed(self.basis, Sum(penalties), False, image)
        return [fit, self._in_image]

    def model(self) -> NDArray:
        """The current model, shaped. It may share memory with the state."""
        if self.basis is None:
            return self.x.reshape(self.problem.dims)
        image = self._in_image.point if self.penalties else self.basis.matvec(self.x)
        return image.reshape(self.problem.dims)

    def misfit(self) -> float:
        """The root mean square of the weighted residual."""
        return math.sqrt(self._squared_misfit() / self.problem._count)

    def _squared_misfit(self) -> float:
        if self.is_flow:  # The data term is not in the sum, so nothing has frozen it.
            self.loss.freeze(self.x)
        return self.loss.squared_misfit

    def gradient(self) -> NDArray:
        """The gradient, less the entries that only push against a bound.

        Two buffers take turns, so the one before it stays valid until the next move.
        """
        gradient = self._gradient
        self._fill_gradient()
        self._gradient, self._spare = self._spare, gradient
        if self.problem.bounds is not None:
            low, high = self._bounds
            self.free = np.where(gradient > 0, self.x > low, self.x < high)
        return self.restrict(gradient)

    def velocity(self) -> tuple[NDArray, float]:
        """momentum·(the last velocity) + gradient / diagonal, and its squared norm."""
        raise NotImplementedError

    def restrict(self, v: NDArray) -> NDArray:
        """Set to zero, in place, the entries that a bound holds."""
        if self.free is not None:
            v *= self.free
        return v

    def along(self, gradient: NDArray, d: NDArray) -> tuple[float, float, float]:
        """The slope, the squared length and the frozen curvature along d."""
        self._measured = True
        return *vectors.dots(d, gradient, d), self._sum.curvature(d)

    def apply(self, v: NDArray, out: NDArray) -> NDArray:
        """The frozen Hessian times v, on the free entries."""
        self._sum.apply(v, out, add=False)
        return self.restrict(out)

    def move(self, step: float, d: NDArray) -> None:
        """Go to x − step·d, and freeze the terms there."""
        self._before = self.x.copy() if self.problem.bounds else None
        self._shift(-step, d)

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        """Replace the last move, of length `step`, by a shorter one."""
        if self._before is not None:
            self.x[:], step = self._before, 0.0
        self._shift(step - shorter, d)

    def _shift(self, scale: float, d: NDArray) -> None:
        self.size = math.sqrt(vectors.add_scaled(self.x, scale, d))
        self._moves += 1
        # The terms can follow x only along the direction that `along` has just shown them.
        follow = not self._project() and self._measured and self._moves % _MOVES_PER_REFRESH
        self._sum.moved(scale if follow else None)
        self._measured = False
        self._freeze()

    def _project(self) -> bool:
        """Clip x to the bounds, and say whether that changed it."""
        if self.problem.bounds is None:
            return False
        low, high = self._bounds = [np.asarray(end, self.dtype) for end in self.problem.bounds]
        if not (np.any(self.x < low) or np.any(self.x > high)):
            return False
        np.clip(self.x, low, high, out=self.x)
        self.size = math.sqrt(vectors.dot(self.x, self.x))
        return True

    def _freeze(self) -> None:
        self.value = self._sum.freeze(self.x)

    def _fill_gradient(self) -> None:
        self._sum.gradient(self.x, self._gradient, add=False)


def _suits_fourier_coordinates(problem: Problem, start: NDArray) -> bool:
    if problem.operator is None or problem.bounds is not None:
        return False
    *outer, blur = factors(problem.operator)
    return (
        type(blur) is Blur
        and blur.boundary == "periodic"
        and blur.dims == problem.dims
        and [type(factor) for factor in outer] in ([], [ChannelRotation])
        and not (np.iscomplexobj(start) or np.iscomplexobj(problem.data))
    )


def _fourier_axes(problem: Problem) -> tuple[int, ...]:
    """The axes that some operator couples: the others only hold channels or separate images."""
    operators = [part.operator for part in problem.regularizer._parts]
    operators += [] if problem.operator is None else factors(problem.operator)
    axes: set[int] = set()
    for operator in operators:
        if (
            not isinstance(operator, Differences | Blur | ChannelRotation)
            or operator.dims != problem.dims
        ):
            return tuple(range(len(problem.dims)))
        axes.update(operator.axes)
    return tuple(sorted(axes))
