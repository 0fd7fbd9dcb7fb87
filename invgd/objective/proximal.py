"""Priors that have only a proximal step, which a splitting solver takes in turn with the data's."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.operators.base import forward
from invgd.operators.blocks import BlockRow


class Hint(NamedTuple):
    """What a solver knows beyond the point that it hands to a prior."""

    pilot: NDArray  # A model with less noise.
    count: int  # type: ignore[assignment]  # The steps so far.
    progress: float  # The share of its schedule that is done.


class Prior(Protocol):
    @property
    def is_denoiser(self) -> bool:
        """If so, a step's weight is a variance, and there is no value."""

    @property
    def dims(self) -> tuple[int, ...]:
        """The model's shape; `()` if any will do."""

    def step(self, point: NDArray, weight: float, hint: Hint | None) -> NDArray:
        """The z that minimises weight·R(z) + ½‖z − point‖², in the shape of `point`."""

    def value(self, x: NDArray) -> float: ...


@dataclass(frozen=True, eq=False)
class ProximalPart:
    """scale·R(y), where y is x, or operator·(x − reference).

    With `is_stacked`, each slice along the model's first axis is a model.
    """

    prior: Prior
    scale: float = 1.0
    is_stacked: bool = False
    operator: Any = None
    reference: Any = None

    def output(self, x: NDArray) -> NDArray:
        """The flat y, which the other methods take."""
        if self.operator is None:
            return x
        y = forward(self.operator, x if self.reference is None else x - self.reference)
        return np.ascontiguousarray(y, np.result_type(x.real, 1j if np.iscomplexobj(y) else 1.0))

    def impose(self, y: NDArray, x: NDArray) -> None:
        """Write y into the flat x, if it is the model or one of its unknowns."""
        if self.operator is None:
            x[:] = y
        elif isinstance(row := self.operator, BlockRow) and [*row.blocks.values()] == [None]:
            (name,) = row.blocks
            x[row.unknowns.place(name)] = y / row.unknowns.unit(name)

    def unused(self) -> "ProximalPart":
        """A copy, whose steps a `ProxOperator` with a schedule does not count."""
        prior: Any = self.prior
        return replace(self, prior=replace(prior, operator=copy.copy(prior.operator)))

    def step(self, point: NDArray, weight: float, hint: Hint | None = None) -> NDArray:
        if not self.is_stacked:
            return self.prior.step(point, self.scale * weight, hint)
        hints = [hint and hint._replace(pilot=hint.pilot[n]) for n in range(len(point))]
        pairs = zip(point, hints, strict=True)
        return np.stack([self.prior.step(each, self.scale * weight, own) for each, own in pairs])

    def value(self, x: NDArray) -> float:
        return self.scale * self.prior.value(x) if self.scale else 0.0

    def finite_value(self, z: NDArray) -> float:
        """At the result of a step, which meets a constraint but for rounding; 0 if it has none."""
        try:
            value = 0.0 if self.prior.is_denoiser else self.value(z)
        except NotImplementedError:
            return 0.0
        return value if value < math.inf else 0.0


def is_prox_operator(candidate: Any) -> bool:
    """By its method, so that PyProximal need not be installed."""
    return callable(getattr(candidate, "prox", None)) and not isinstance(candidate, type)


@dataclass(frozen=True, eq=False, repr=False)
class ProxOperatorPrior:
    operator: Any
    is_denoiser: bool = False
    dims: tuple[int, ...] = ()

    def step(self, point: NDArray, weight: float, hint: Hint | None) -> NDArray:
        # A constraint holds at a weight of zero too, but PyProximal refuses that.
        weight = weight or 1e-12 * float(np.abs(point).max() or 1)
        result = self.operator.prox(point.flatten(), weight)
        return checked_step(f"the prox of {self!r}", result, point, (point.size,))

    def value(self, x: NDArray) -> float:
        value = self.operator(x.flatten())
        if isinstance(value, bool | np.bool_):  # A constraint says whether it holds.
            return 0.0 if value else math.inf
        return float(np.real(value))

    @property
    def has_schedule(self) -> bool:
        """PyProximal lets a weight be a function of the number of calls so far."""
        return callable(getattr(self.operator, "sigma", None))

    def __repr__(self) -> str:
        return type(self.operator).__name__


def checked_step(name: str, result: Any, point: NDArray, *shapes: tuple[int, ...]) -> NDArray:
    """What a user's function made of `point`, as a new array like it. It may have these shapes."""
    if result is None:
        raise TypeError(f"{name} returned None, but must return an array of shape {point.shape}")
    array = check.numeric_array(f"the result of {name}", result, allow_complex=True)
    if array.shape not in (point.shape, *shapes):
        raise ValueError(f"{name} returned shape {array.shape} for a model of shape {point.shape}")
    check.require_finite(f"the result of {name}", array)
    return np.array(array if np.iscomplexobj(point) else array.real, point.dtype).reshape(
        point.shape
    )
