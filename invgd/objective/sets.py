"""All the data of a problem: one set, or several that are joined into one."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from invgd import _checks as check
from invgd.objective.data import NAMES, DataSet, checked_set, is_several
from invgd.objective.functions.losses import LeastSquares, MakeLoss, Piecewise
from invgd.objective.functions.penalties import adapts
from invgd.operators.stack import stacked


@dataclass(frozen=True, eq=False)
class Sets:
    each: tuple[DataSet, ...]
    are_listed: bool = False  # If so, each loss is divided by its σ².
    are_convexified: bool = False  # Whether a convex loss stands in for any that is not.

    @functools.cached_property
    def whole(self) -> DataSet:
        """The one set; or the working data of several end to end, with a noise level of one."""
        if not self.are_listed:
            return self.each[0]
        each, background = self.each, None
        data = np.concatenate([one.working_data for one in each])
        dims = max((one.dims for one in each), key=len)
        operator = stacked([one.operator for one in each], dims, [one.data.size for one in each])
        weights = np.concatenate([one.likelihood_weights() for one in each]).astype(data.real.dtype)
        if any(one.background is not None for one in each):
            background = np.zeros_like(data)
            for one, place in zip(each, self.places, strict=True):
                background[place] = 0 if one.background is None else one.background.ravel()
        return DataSet(
            operator=operator, data=data, sigma=1.0, weights=weights, background=background
        )

    def make_loss(self) -> MakeLoss:
        losses = [one.make_loss(self.are_convexified) for one in self.each]
        if not self.are_listed or all(loss is LeastSquares for loss in losses):
            return losses[0]
        return functools.partial(Piecewise, pieces=list(zip(self.places, losses, strict=True)))

    @property
    def places(self) -> list[slice]:
        """Where each set's data lie in the whole."""
        ends = np.cumsum([one.data.size for one in self.each]).tolist()
        return [slice(end - one.data.size, end) for end, one in zip(ends, self.each, strict=True)]

    @functools.cached_property
    def count(self) -> int:
        return sum(one.count for one in self.each)

    @property
    def sigma(self) -> Any:
        return tuple(one.sigma for one in self.each) if self.are_listed else self.each[0].sigma

    @property
    def open_levels(self) -> list[int]:
        """The numbers of the sets whose σ is left out, although the objective depends on it."""
        return [
            number
            for number, one in enumerate(self.each)
            if one.sigma is None and not one.is_likelihood and (self.are_listed or adapts(one.loss))
        ]

    def with_levels(self, levels: Mapping[int, float]) -> "Sets":
        """With these σ for some of the sets, by their numbers."""
        each = (replace(one, sigma=levels.get(k, one.sigma)) for k, one in enumerate(self.each))
        return replace(self, each=tuple(each)) if levels else self

    def as_listed(self, values: list[Any]) -> Any:
        return values if self.are_listed else values[0]


def checked_sets(given: Mapping[str, Any]) -> Sets:
    """From `Problem`'s arguments. Beside a list of operators, any other value holds for all."""
    if not is_several(given["operator"]):
        return Sets((checked_set(given),))
    count = len(given["operator"])
    if not check.is_list(given["data"]) or not count:
        raise ValueError(f"data must be a list with an array for each of the {count} operators")
    if given["saturation"] is not None:
        raise ValueError("saturation needs a single data term")
    columns = {name: per_set(given[name], count) for name in NAMES}
    for name, column in columns.items():
        if len(column) != count:
            raise ValueError(f"{name} must have one entry for each of {count} operators")
    sets: list[DataSet] = []
    for number in range(count):
        try:
            sets.append(checked_set({name: column[number] for name, column in columns.items()}))
            if sets[-1].sigma == 0:
                raise ValueError("sigma must be positive, since it weighs the terms")
        except (TypeError, ValueError) as error:
            raise type(error)(f"in data term {number}: {error}") from None
        if not check.fits(sets[-1].dims, sets[0].dims):
            raise ValueError(
                f"data term {number} is for models of shape {sets[-1].dims}, but term 0 for "
                f"{sets[0].dims}"
            )
    return Sets(tuple(sets), are_listed=True)


def per_set(given: Any, count: int) -> Any:
    return given if check.is_list(given) else [given] * count
