"""A penalty on the magnitudes of an operator's output."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import stored
from invgd._kernels.weights import MAGNITUDE
from invgd.objective.functions.penalties import (
    Huber,
    Penalty,
    adapts,
    compiled_rule,
    is_compiled,
    is_convex,
    is_quadratic,
    value_and_weights,
    weight_at,
)
from invgd.objective.term import Term
from invgd.operators.base import backward, factors
from invgd.operators.diffusion import Diffusion

_SHRINKINGS = 3
_RELATIVE_STEP = 1e-5  # Of the threshold, for the derivative with respect to it.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PenaltyTerm(Term):
    """f(y) = Σρ(s), where s is the norm of y over the axes in `grouped`."""

    penalty: Penalty
    grouped: tuple[int, ...]
    gains: NDArray  # Squared channel weights, which broadcast to the operator's output.
    is_smooth = True

    @functools.cached_property
    def is_quadratic(self) -> bool:
        return is_quadratic(self.penalty)

    @functools.cached_property
    def is_convex(self) -> bool:
        return is_convex(self.penalty)

    @functools.cached_property
    def weight_at_zero(self) -> float:
        return weight_at(self.penalty, 0.0)

    @functools.cached_property
    def metric(self) -> NDArray | None:
        return None if np.all(self.gains == 1) else self.gains

    @functools.cached_property
    def groups(self) -> NDArray | None:
        """The number of each output's group; `None` if each is alone."""
        if (count := math.prod(self.grid)) == self.operator.shape[0]:
            return None
        numbers = np.arange(count).reshape(self.weights_shape)
        return np.broadcast_to(numbers, self.operator.dimsd).ravel()

    def times(self, factor: float) -> "PenaltyTerm":
        other = super().times(factor)
        # What does not depend on the weight is not probed again.
        vars(other).update(is_quadratic=self.is_quadratic, is_convex=self.is_convex)
        return other

    @property
    def weights_shape(self) -> tuple[int, ...]:
        return tuple(1 if a in self.grouped else n for a, n in enumerate(self.operator.dimsd))

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(n for a, n in enumerate(self.operator.dimsd) if a not in self.grouped)

    @property
    def is_in_blocks(self) -> bool:
        """Whether s is the plain norm across equal blocks of the output, as the kernels take it."""
        return self.grouped in ((), (0,)) and self.gains.size == 1 and self.gains.item() == 1

    def magnitudes(self, output: NDArray) -> NDArray:
        y = output.reshape(self.operator.dimsd)
        if not self.grouped:
            return np.abs(y)
        if self.is_in_blocks and y.dtype.char in "fdFD":
            s = np.empty(self.grid, y.real.dtype)
            stored.weigh(np.ascontiguousarray(y).ravel(), s.ravel(), MAGNITUDE, 1.0)
            return s
        squares = np.square(y.real)
        if np.iscomplexobj(y):
            squares += np.square(y.imag)
        if np.any(self.gains != 1):
            squares *= self.gains.astype(squares.dtype)
        return np.sqrt(squares.sum(axis=self.grouped))

    def mean_magnitude(self, output: NDArray) -> float:
        return float(self.magnitudes(output).mean(dtype=np.float64))

    def fixed_penalty(self, mean: Callable[[], float]) -> Penalty | None:
        """The penalty with its threshold set from the mean magnitude; `None` if that is zero."""
        penalty: Any = self.penalty
        if not adapts(penalty):
            return penalty
        axes = getattr(factors(self.operator)[0], "axes", None) if 0 in self.grouped else None
        sides = self.grid if axes is None else [self.operator.dimsd[1:][axis] for axis in axes]
        threshold = penalty.adaptive_threshold(mean(), math.prod(sides) ** (1 / max(len(sides), 1)))
        return penalty.with_threshold(threshold) if 0 < threshold < math.inf else None

    def penalty_for(self, s: NDArray) -> Any:
        return self.fixed_penalty(lambda: float(s.mean(dtype=np.float64)))

    def weigh(self, s: NDArray) -> tuple[float, NDArray]:
        """Σρ(s) and the weights, both without `scale`."""
        penalty = self.penalty_for(s)
        return (0.0, np.zeros_like(s)) if penalty is None else value_and_weights(penalty, s)

    def weigh_output(self, output: NDArray) -> tuple[float, NDArray]:
        """`weigh` of the output's magnitudes; compiled, if the penalty and the grouping allow."""
        if not (self.is_in_blocks and is_compiled(self.penalty)):
            return self.weigh(self.magnitudes(output))
        each = np.empty(self.grid, output.real.dtype)
        weigh = functools.partial(stored.weigh, output, each.ravel())
        penalty = self.fixed_penalty(lambda: weigh(MAGNITUDE, 1.0) / each.size)
        return (
            (0.0, np.zeros_like(each))
            if penalty is None
            else (weigh(*compiled_rule(penalty)), each)
        )

    def value(self, y: NDArray) -> float:
        return self.scale * self.weigh_output(y)[0]

    def prox(self, v: NDArray, step: float, near: Any = None) -> NDArray:
        """It solves z = v / (1 + step·scale·w(|z|)), with the threshold that `near` has.

        But for Huber's penalty, that is iterated a few times from `near`, which is exact once
        `near` is the solution.
        """
        s, weight = self.magnitudes(v), step * self.scale
        penalty: Any = self.fixed_penalty(
            lambda: max(self.mean_magnitude(near), 1e-9 * float(s.mean())) or 1.0
        )
        if type(penalty) is Huber and self.is_in_blocks:
            return stored.shrunk(v, s, weight, penalty.threshold)
        if type(penalty) is Huber:
            shares = 1 - weight / np.maximum(s, weight + penalty.threshold)
        else:
            t = self.magnitudes(near)
            for _ in range(_SHRINKINGS):
                shares = 1 / (1 + weight * value_and_weights(penalty, t)[1])
                t = shares * s
        return (v.reshape(self.operator.dimsd) * shares.reshape(self.weights_shape)).ravel()

    def impose(self, z: NDArray, x: NDArray) -> None:
        """A smooth term has no exact zeros to keep."""

    def spread(self, weights: NDArray) -> NDArray:
        """The w of Dᴴ diag(w) D, scale included, in a shape that broadcasts to D's output."""
        return weights.reshape(self.weights_shape) * (self.scale * self.gains).astype(weights.dtype)

    def diffusion(self, x: NDArray) -> Diffusion:
        return Diffusion(self.operator, self.spread(self.weigh(self.magnitudes(self.output(x)))[1]))

    def gradient(self, x: NDArray, *, through_threshold: bool = False) -> NDArray:
        """Of `value`, with an adaptive threshold held, or else differentiated too."""
        output = self.output(x)
        s = self.magnitudes(output)
        weights = self.weigh(s)[1]
        if through_threshold and adapts(self.penalty) and s.any():
            # The threshold is a multiple of Σs, so its change acts as more total variation.
            factor = self._change_with_threshold(s) / s.sum(dtype=np.float64)
            weights = weights + np.divide(factor, s, out=np.zeros_like(s), where=s > 0)
        flux = output.reshape(self.operator.dimsd) * self.spread(weights)
        return backward(self.operator, flux.ravel(), real=not np.iscomplexobj(x))

    def _change_with_threshold(self, s: NDArray) -> float:
        """The derivative of Σρ(s) with respect to the logarithm of the threshold."""
        penalty = self.penalty_for(s)
        above, below = (
            penalty.with_threshold(penalty.threshold * factor).value(s.astype(float))
            for factor in (1 + _RELATIVE_STEP, 1 - _RELATIVE_STEP)
        )
        return float(np.sum(above - below)) / (2 * _RELATIVE_STEP)

    def __repr__(self) -> str:
        return repr(self.penalty)
