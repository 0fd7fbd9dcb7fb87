"""Bounds on a model: as they may be given, and as a term."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.term import Term


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundsTerm(Term):
    """The indicator of a box."""

    low: Any
    high: Any
    is_convex = True

    def finite_value(self, y: NDArray) -> float:
        return 0.0

    def prox(self, v: NDArray, step: float, near: Any = None) -> NDArray:
        return v.clip(np.asarray(self.low, v.dtype), np.asarray(self.high, v.dtype))


def checked_bounds(bounds: Any, dims: tuple[int, ...]) -> tuple[Any, Any] | None:
    """(low, high) as numbers or flat arrays; `None` if nothing is bounded."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # SciPy's `Bounds`.
        bounds = bounds.lb, bounds.ub
    if not isinstance(bounds, Collection) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (low, high) or SciPy's Bounds, got {bounds!r}; for a pair for "
            f"each unknown, write tuple(zip(*pairs))"
        )
    ends = []
    for end, default in zip(bounds, (-np.inf, np.inf), strict=True):
        if isinstance(end, list | tuple):
            end = [default if each is None else each for each in end]
        array = check.numeric_array("bounds", np.atleast_1d(default if end is None else end))
        ends.append(
            float(array.item())
            if array.size == 1
            else check.broadcast("bounds", array, dims).ravel()
        )
    low, high = ends
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"bounds must be (low, high) with low ≤ high and no NaN, got {bounds!r}")
    return None if np.all(low == -np.inf) and np.all(high == np.inf) else (low, high)


def warn_if_ambiguous(bounds: Any, dims: tuple[int, ...]) -> None:
    """For two unknowns, SciPy's `minimize` reads a list of pairs the other way round."""
    is_pairs = isinstance(bounds, list) and all(isinstance(each, list | tuple) for each in bounds)
    if is_pairs and np.prod(dims) == 2 and [len(each) for each in bounds] == [2, 2]:
        (a, b), (c, d) = bounds
        if b != c:
            check.warn(
                f"bounds={bounds} is read as (lows, highs), so x[0] is within ({a}, {c}) and x[1] "
                f"within ({b}, {d}). SciPy's minimize would keep x[0] within ({a}, {b}) and x[1] "
                f"within ({c}, {d}): for that, write Bounds([{a}, {c}], [{b}, {d}])"
            )
