"""A regularizer is a weighted sum of parts, each a penalty on the output of an operator."""

import copy
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.objective.penalties import Penalty, adapts, checked_penalty, value_and_weights
from invgd.operators._base import as_operator, factors
from invgd.operators._diffusion import Diffusion


@dataclass(frozen=True, eq=False)
class Part:
    """scale·Σρ(s), where s is the norm of the operator's output over the axes in `grouped`."""

    operator: pylops.LinearOperator
    penalty: Penalty
    grouped: tuple[int, ...]
    gains: NDArray  # Squared channel weights, which broadcast to the operator's output.
    scale: float = 1.0

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return tuple(1 if a in self.grouped else n for a, n in enumerate(self.operator.dimsd))

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(n for a, n in enumerate(self.operator.dimsd) if a not in self.grouped)

    def magnitudes(self, output: NDArray) -> NDArray:
        y = output.reshape(self.operator.dimsd)
        squares = (y * y.conj()).real
        if np.any(self.gains != 1):
            squares *= self.gains.astype(squares.dtype)
        return np.sqrt(squares.sum(axis=self.grouped))

    def fixed_penalty(self, mean: Callable[[], float]) -> Penalty | None:
        """The penalty with its threshold set from the mean magnitude; `None` if that is zero."""
        penalty: Any = self.penalty
        if not adapts(penalty):
            return penalty
        axes = getattr(factors(self.operator)[0], "axes", None) if 0 in self.grouped else None
        sides = self.grid if axes is None else [self.operator.dimsd[1:][axis] for axis in axes]
        threshold = penalty._adaptive(mean(), math.prod(sides) ** (1 / max(len(sides), 1)))
        return penalty._fixed(threshold) if 0 < threshold < math.inf else None

    def weigh(self, s: NDArray) -> tuple[float, NDArray]:
        """Σρ(s) and the weights, both without `scale`."""
        penalty = self.fixed_penalty(lambda: float(s.mean(dtype=np.float64)))
        return (0.0, np.zeros_like(s)) if penalty is None else value_and_weights(penalty, s)

    def spread(self, weights: NDArray) -> NDArray:
        """The w of Dᴴ diag(w) D, scale included, in a shape that broadcasts to D's output."""
        return weights.reshape(self.weights_shape) * (self.scale * self.gains).astype(weights.dtype)


class Regularizer:
    """R(x) = Σ ρ(s), where s are the magnitudes of `operator @ x`.

    If the operator's `dimsd` is `(k, *dims)`, as a gradient's is, s is the norm over the leading
    axis; otherwise it is taken entry by entry. Regularizers add, and scale by a number.

    Args:
        operator: D: a PyLops or SciPy operator, or a matrix.
        penalty: ρ: any object with `value(s)` and `weight(s)`.
        channel_axis: An axis of the model that the norm also runs over, so that the channels
            share their edges.
        channel_weights: A factor on each channel inside that norm.

    >>> from invgd import Huber, Quadratic
    >>> from invgd.operators import Gradient, Hessian
    >>> R = Regularizer(Gradient(3), Huber(1.0)) + 2 * Regularizer(Hessian(3), Quadratic())
    >>> R.value([0.0, 0.0, 3.0])
    13.0
    """

    __array_ufunc__ = None  # So that a NumPy scalar on the left leaves `*` to us.

    def __init__(
        self,
        operator: Any,
        penalty: Penalty,
        *,
        channel_axis: int | None = None,
        channel_weights: Sequence[float] | None = None,
    ) -> None:
        operator = as_operator("operator", operator)
        dims, dimsd = tuple(operator.dims), tuple(operator.dimsd)
        grouped: tuple[int, ...] = (0,) if dimsd[1:] == dims else ()
        gains = np.ones((1,) * len(dimsd))
        if channel_axis is not None:
            if dimsd[len(grouped) :] != dims:
                raise ValueError(
                    f"channel_axis needs an operator whose output ends in its input's shape, "
                    f"got dims {dims} and dimsd {dimsd}"
                )
            axis = check.axis("channel_axis", channel_axis, len(dims)) + len(grouped)
            grouped += (axis,)
            gains = _gains(channel_weights, dimsd, axis)
        elif channel_weights is not None:
            raise ValueError("channel_weights needs channel_axis, to say where the channels are")
        self._parts: tuple[Part, ...] = (
            Part(operator, checked_penalty("penalty", penalty), grouped, gains),
        )

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of the model."""
        return max((tuple(part.operator.dims) for part in self._parts), key=len)

    def value(self, x: ArrayLike) -> float:
        """R(x)."""
        return sum(part.scale * part.weigh(s)[0] for part, s in self._magnitudes(x))

    def diffusion(self, x: ArrayLike) -> Diffusion:
        """The regularizer frozen at x: L(x) = Dᴴ diag(ρ′(s)/s) D."""
        each = [Diffusion(p.operator, p.spread(p.weigh(s)[1])) for p, s in self._magnitudes(x)]
        return functools.reduce(Diffusion.__add__, each)

    def gradient(self, x: ArrayLike) -> NDArray:
        """L(x)·x, shaped as x. An adaptive threshold counts as a constant."""
        gradient = self.diffusion(x).matvec(self._checked(x)).reshape(np.shape(x))
        return gradient if np.iscomplexobj(x) else gradient.real

    def _checked(self, x: ArrayLike) -> NDArray:
        array = check.finite_array("x", x, allow_complex=True)
        if not check.fits(array.shape, self.dims):
            raise ValueError(f"x has shape {array.shape}, but the regularizer is for {self.dims}")
        return array.astype(check.working_dtype(array.dtype), copy=False).ravel()

    def _magnitudes(self, x: ArrayLike) -> list[tuple[Part, NDArray]]:
        flat = self._checked(x)
        return [(part, part.magnitudes(part.operator.matvec(flat))) for part in self._parts]

    def _with(self, parts: Iterable[Part]) -> "Regularizer":
        other = copy.copy(self)
        other._parts = tuple(parts)
        return other

    def __add__(self, other: "Regularizer") -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        if not check.fits(self.dims, other.dims):
            raise ValueError(f"cannot add regularizers for shapes {self.dims} and {other.dims}")
        return self._with(self._parts + other._parts)

    def __radd__(self, other: int) -> "Regularizer":
        return self if other == 0 else NotImplemented  # `sum` starts from zero.

    def __mul__(self, factor: float) -> "Regularizer":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = check.non_negative("the factor of a regularizer", factor)
        return self._with(replace(part, scale=part.scale * scale) for part in self._parts)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return " + ".join(
            f"{part.scale:g} * " * (part.scale != 1)
            + f"Regularizer({part.operator!r}, {part.penalty!r})"
            for part in self._parts
        )


def _gains(weights: Sequence[float] | None, dimsd: tuple[int, ...], axis: int) -> NDArray:
    channels = dimsd[axis]
    given = np.ones(channels) if weights is None else check.finite_array("channel_weights", weights)
    if given.shape != (channels,) or given.min() < 0:
        raise ValueError(f"channel_weights must be {channels} numbers from 0 up, got {weights}")
    return given.astype(float).reshape([-1 if a == axis else 1 for a in range(len(dimsd))]) ** 2
