"""PyProximal's operators, and any others that have only a value and a proximal step."""

import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg.sparse import is_close
from invgd.objective.term import Term


def is_prox_operator(candidate: Any) -> bool:
    """By its method, so that PyProximal need not be installed."""
    return callable(getattr(candidate, "prox", None)) and not isinstance(candidate, type)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProximalTerm(Term):
    function: Any

    @property
    def has_schedule(self) -> bool:
        """PyProximal lets a weight be a function of the number of calls so far."""
        return callable(getattr(self.function, "sigma", None))

    @functools.cached_property
    def limits(self) -> Any:
        """PyProximal's `Box` has them by these names. A probe shows that they mean the same."""
        ends: Any = [getattr(self.function, name, None) for name in ("lower", "upper")]
        if any(end is None for end in ends):
            return None
        low, high = (np.ravel(end).astype(float) for end in ends)
        size = self.operator.shape[0] if self.operator else max(low.size, high.size)
        points = (np.full(size, each) for each in (-1e30, 1e30))
        is_clip = all(np.array_equal(self.prox(v, 1.0), v.clip(low, high)) for v in points)
        return (low, high) if is_clip else None

    def value(self, y: NDArray) -> float:
        value = self.function(y.flatten()) if self.scale else True
        if isinstance(value, bool | np.bool_):  # A constraint says whether it holds.
            return 0.0 if value else math.inf
        return self.scale * float(np.real(value))

    def finite_value(self, y: NDArray) -> float:
        try:
            value = self.value(y)
        except NotImplementedError:
            return 0.0
        return value if value < math.inf else 0.0

    def prox(self, v: NDArray, step: float, near: Any = None) -> NDArray:
        # A constraint holds at a weight of zero too, but PyProximal refuses that.
        weight = self.scale * step or 1e-12 * float(np.abs(v).max() or 1)
        return checked_step(f"the prox of {self!r}", self.function.prox(v.flatten(), weight), v)

    def kink_slopes(self, x: NDArray) -> NDArray | None:
        """c, if probes show that it is Σ c·|y|, whose proximal step is soft thresholding."""
        if self.has_schedule or getattr(self.function, "sigma", None) is None:
            return None
        term, probe = replace(self, scale=1.0), np.random.default_rng(0).standard_normal(x.size)
        far = 1e6 * np.max(self.function.sigma)
        slopes = far - term.prox(np.full(x.size, far), 1.0)
        v = (2 * slopes * probe).astype(np.result_type(x, float))
        shrunk = v * (1 - 0.5 / np.abs(probe)).clip(0)
        return slopes if slopes.min() > 0 and is_close(term.prox(v, 1.0), shrunk) else None

    def unused(self) -> "ProximalTerm":
        """A copy, whose steps a schedule does not count."""
        return replace(self, function=copy.copy(self.function))

    def __repr__(self) -> str:
        return type(self.function).__name__


def checked_step(name: str, result: Any, point: NDArray) -> NDArray:
    """What a user's function made of `point`, as a new array like it. It may be flat."""
    if result is None:
        raise TypeError(f"{name} returned None, but must return an array of shape {point.shape}")
    array = check.numeric_array(f"the result of {name}", result, allow_complex=True)
    if array.shape not in (point.shape, (point.size,)):
        raise ValueError(f"{name} returned shape {array.shape} for a model of shape {point.shape}")
    check.require_finite(f"the result of {name}", array)
    array = array if np.iscomplexobj(point) else array.real
    return np.array(array, point.dtype).reshape(point.shape)
