"""The terms of an objective as ADMM sees them: a quadratic spring, and a proximal step.

A term f(y) on an output y gets a copy z, and a multiplier u in the units of y. One step is

    v = α·y + (1 − α)·z + u,    z = argmin f(z) + ½ρ‖z − v‖²,    u = v − z,

after which x sees the spring ½ρ‖y − (z − u)‖². Only u + (1 − α)·z is kept from step to step.
"""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import splitting, vectors
from invgd._kernels.vectors import norm
from invgd.objective.losses import LeastSquares
from invgd.objective.part import Part
from invgd.objective.penalties import Quadratic, is_kinked
from invgd.objective.proximal import ProximalPart
from invgd.solvers.optimality import share_of
from invgd.solvers.stopping import spread

# ρ tends to this multiple of ‖multiplier‖ / ‖output‖, which balances the two halves of the error
# (He, Yang and Wang, 2000). Only a few entries feel a bound, so theirs must be stiffer.
_BALANCE, _BOUNDS_BALANCE = 1.5, 10.0
_FASTEST_CHANGE = 1.5  # Of ρ, in one step.
_OF_FREE, _OF_UNBOUNDED, _REWEIGH_EVERY = 0.01, 1e-8, 32
_CYCLING = 3e-3  # A gap that, if it stays, shows a prior that is not convex.
_VANISHED = 1e-3  # An output counts as no smaller than this share of its largest.


class Split:
    """The base. `stiffness` is ρ, and `gap` is ‖y − z‖ beside the size of y."""

    relaxation = 1.8  # α (Eckstein and Bertsekas, 1992).
    gap = 0.0
    operator: Any = None  # From x to y; `None` is the identity.
    weights: Any = None  # Of the norms on y.

    def __init__(self, stiffness: float) -> None:
        self.stiffness = stiffness
        self._carried: Any = None

    def force(self, y: NDArray, stiffness: float | None = None) -> NDArray:
        """Take the step, go on with a new ρ if one is given, and return the spring's gradient."""
        v = self._carried
        if v is None:
            v = self._carried = y.copy()
        else:
            vectors.add_scaled(v, self.relaxation, y)
        z = self._proximal_point(v, y)
        softening = self.stiffness / (stiffness or self.stiffness)
        self.stiffness /= softening
        force, self._apart, self._multiplier = splitting.relax(
            y, z, v, self.relaxation, softening, self.stiffness
        )
        if self.weights is not None:
            shaped = force.reshape(self.weights.shape if self.operator is None else self._shape)
            shaped *= self.weights
        return force

    def copied(self, factor: float) -> Self:
        """For a β that is `factor` times as large."""
        other = copy.copy(self)
        other.stiffness *= factor
        other._carried = None if self._carried is None else self._carried.copy()
        return other

    def draw_near(self, other: Self, share: float) -> None:
        self.stiffness += (1 - share) * (other.stiffness - self.stiffness)
        if self._carried is not None:
            self._carried += (1 - share) * (other._carried - self._carried)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self.operator.dimsd)

    def _proximal_point(self, v: NDArray, y: NDArray) -> NDArray:
        raise NotImplementedError


class LossSplit(Split):
    """On the residual. With ρ = 1 the spring of least squares is the loss itself.

    A softer one lets the multiplier do the fitting, which makes a tiny β as quick as any other
    (Osher et al., 2005).
    """

    relaxation = 1.0

    def __init__(self, loss: LeastSquares) -> None:
        super().__init__(1.0)
        self.loss, self.weights = loss, loss.usual_weights()

    def _proximal_point(self, v: NDArray, y: NDArray) -> NDArray:
        return self.loss.proximal_point(v, self.stiffness, y)


class PriorSplit(Split):
    """One that finds its own ρ."""

    balance = _BALANCE
    part: Any = None
    may_cycle = False
    is_quadratic = False
    may_soften = True
    may_reweigh = False  # Not while a twin shares the linear system.

    def __init__(self, stiffness: float, size: float) -> None:
        super().__init__(stiffness)
        self._largest, self._multiplier = size, math.nan
        self._least = 1e-12  # The least ρ, beside the present one.

    def for_part(self, part: Any) -> Self:
        """A copy for the same part under another β, which ρ follows."""
        other = self.copied(part.scale / self.part.scale if self.part.scale else 1.0)
        other.part = replace(self.part, scale=part.scale)
        return other

    def output(self, x: NDArray) -> NDArray:
        return x

    def value(self, y: NDArray) -> float:
        return 0.0

    def force(self, y: NDArray, stiffness: float | None = None) -> NDArray:
        size = self._size(y)
        self._largest = max(self._largest, size)
        size = max(size, _VANISHED * self._largest)
        change = self.balance * self._multiplier / size if size and self._multiplier >= 0 else 1.0
        slowest = 1 / _FASTEST_CHANGE if self.may_soften else 1.0
        change = min(max(change, slowest, self._least), _FASTEST_CHANGE)
        self._least /= change
        force = super().force(y, change * self.stiffness)
        self.gap = share_of(self._apart, size)
        return force

    def draw_near(self, other: Self, share: float) -> None:
        super().draw_near(other, share)
        self._multiplier += (1 - share) * (other._multiplier - self._multiplier)

    def stiffen(self) -> None:
        """Under a prior that is not convex the steps go round in circles, unless they are short."""
        self._least = 2.0

    def _size(self, y: NDArray) -> float:
        return spread(y) or norm(y)


class PenaltySplit(PriorSplit):
    """On the output of a part of the regularizer, whose scale includes β."""

    def __init__(self, part: Part, rough: NDArray) -> None:
        """`rough` is a model about as rough as the solution."""
        self.part, self.operator = part, part.operator
        self.weights = None if np.all(part.gains == 1) else part.gains.astype(rough.real.dtype)
        self.is_quadratic = type(part.penalty) is Quadratic
        self.may_cycle = not (is_kinked(part.penalty) or self.is_quadratic)
        output = self.output(rough)
        self._mean = part.mean_magnitude(output) or 1.0
        penalty: Any = part.fixed_penalty(lambda: self._mean)
        usual = np.array([self._mean * (0.5 if self.may_cycle else 2)])
        super().__init__(part.scale * float(np.mean(penalty.weight(usual))), norm(output))

    def output(self, x: NDArray) -> NDArray:
        return np.ascontiguousarray(y := self.part.output(x), _like(x, y))

    def value(self, y: NDArray) -> float:
        return self.part.scale * self.part.weigh_output(y)[0]

    def force(self, y: NDArray, stiffness: float | None = None) -> NDArray:
        if not self.is_quadratic:
            return super().force(y)
        weights = self.stiffness if self.weights is None else self.stiffness * self.weights
        return (y.reshape(self._shape) * weights).ravel()

    def _proximal_point(self, v: NDArray, y: NDArray) -> NDArray:
        part = self.part
        penalty = part.fixed_penalty(lambda: max(part.mean_magnitude(y), 1e-9 * self._mean))
        return part.shrunk(v, penalty, part.scale / self.stiffness, y)

    def _size(self, y: NDArray) -> float:
        return norm(y)


class ProximalSplit(PriorSplit):
    """On the model or an operator's output, for a `ProxOperator` whose scale includes β."""

    def __init__(self, part: ProximalPart, x: NDArray) -> None:
        self.part, self.operator, self.copy = part, part.operator, part.output(x).copy()
        super().__init__(1.0, self._size(self.copy))

    def output(self, x: NDArray) -> NDArray:
        return self.part.output(x)

    def value(self, y: NDArray) -> float:
        return self.part.finite_value(self.copy)

    def _proximal_point(self, v: NDArray, y: NDArray) -> NDArray:
        self.may_cycle = self.gap > _CYCLING  # Whether it is convex is not known.
        self.copy = self.part.step(v, 1 / self.stiffness)
        return self.copy


class BoundsSplit(PriorSplit):
    """A spring only slows a free entry, so those get weaker ones."""

    balance, _count = _BOUNDS_BALANCE, 0

    def __init__(self, bounds: tuple[Any, Any], stiffness: float, x: NDArray) -> None:
        super().__init__(stiffness, self._size(x))
        self._bounds = [np.asarray(end, x.dtype) for end in bounds]
        self.copy = x.clip(*self._bounds)
        is_bounded = np.isfinite(bounds[0]) | np.isfinite(bounds[1])
        self._least_weights = np.where(is_bounded, _OF_FREE, _OF_UNBOUNDED).astype(x.dtype)
        if not is_bounded.all():
            self.weights = np.where(is_bounded, 1, self._least_weights)

    def _proximal_point(self, v: NDArray, y: NDArray) -> NDArray:
        self.copy = z = v.clip(*self._bounds)
        self._count += 1
        if self.may_reweigh and self._count % _REWEIGH_EVERY == 0:
            before = 1.0 if self.weights is None else self.weights
            self.weights = np.where(z == v, self._least_weights, 1.0).astype(v.dtype)
            v[:] = z + (v - z) * (before / self.weights)
        return z


def _like(x: NDArray, y: NDArray) -> np.dtype:
    """The type of y, in the precision of x."""
    return np.result_type(x.real.dtype, 1j if np.iscomplexobj(y) else 1.0)
