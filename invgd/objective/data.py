"""A data term as it was stated, checked; and several of them joined into one."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.losses import Losses, fixed_loss
from invgd.objective.penalties import checked_penalty
from invgd.operators.base import as_operator
from invgd.operators.nonlinear import NonlinearOperator
from invgd.operators.stack import stacked


@dataclass(frozen=True, eq=False)
class DataTerm:
    """The arguments of `Problem` that describe one set of data."""

    operator: Any
    data: Any
    sigma: Any
    weights: Any
    loss: Any
    background: Any
    saturation: Any

    def checked(self) -> "DataTerm":
        operator = self.operator
        if operator is not None and not isinstance(operator, NonlinearOperator):
            operator = as_operator("operator", operator)
        data, weights = check.weighted_data("data", self.data, "weights", self.weights)
        if operator is not None and not check.fits(data.shape, tuple(operator.dimsd)):
            raise ValueError(
                f"data has shape {data.shape}, but the operator's output has shape "
                f"{tuple(operator.dimsd)}"
            )
        sigma = None if self.sigma is None else check.non_negative("sigma", self.sigma)
        saturation = None if self.saturation is None else check.real("saturation", self.saturation)
        if saturation is not None and (self.loss is not None or np.iscomplexobj(data)):
            raise ValueError("saturation needs real data and the least-squares loss (loss=None)")
        loss, background = self._checked_loss(data), self._checked_background(data)
        return DataTerm(operator, data, sigma, weights, loss, background, saturation)

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of the model, as far as this term tells it."""
        return self.data.shape if self.operator is None else tuple(self.operator.dims)

    @property
    def counts_light(self) -> bool:
        """Whether the data are counts of what the model emits, which cannot be negative."""
        return self.loss == "poisson" and not isinstance(self.operator, NonlinearOperator)

    def _checked_loss(self, data: NDArray) -> Any:
        if self.loss is None or isinstance(self.loss, Losses):
            return self.loss
        if not isinstance(self.loss, str):
            return checked_penalty("loss", self.loss)
        if self.loss != "poisson":
            raise ValueError(f"loss must be 'poisson', a penalty or None, got {self.loss!r}")
        if np.iscomplexobj(data) or data.min() < 0:
            came = "complex data" if np.iscomplexobj(data) else data.min()
            raise ValueError(f"data must be counts from 0 up for loss='poisson', got {came}")
        if self.sigma is not None:
            raise ValueError("sigma has no meaning with loss='poisson': the counts set the noise")
        return self.loss

    def _checked_background(self, data: NDArray) -> NDArray | None:
        if self.background is None:
            return None
        given = np.atleast_1d(self.background)
        values = check.finite_array("background", given, allow_complex=np.iscomplexobj(data))
        return check.broadcast("background", values.astype(data.dtype), data.shape)

    def likelihood_weights(self) -> NDArray:
        """Flat weights that make this term a negative log-likelihood, so that terms can add."""
        weights = np.ones(self.data.size) if self.weights is None else self.weights.ravel()
        if self.loss == "poisson":
            return weights
        at_zero = 1.0 if self.loss is None else np.mean(fixed_loss(self).weight(np.zeros(1)))
        return weights / ((self.sigma or 1.0) ** 2 * at_zero)


NAMES = tuple(field.name for field in fields(DataTerm))


def separate_terms(given: DataTerm) -> list[DataTerm]:
    """The checked terms of arguments that are lists. Any other argument holds for every term."""
    count = len(given.operator)
    if any(isinstance(row, list | tuple) or np.isscalar(row) for row in given.operator):
        as_operator("operator", given.operator)  # A matrix as nested lists, which that refuses.
    if not isinstance(given.data, list | tuple) or not count:
        raise ValueError(f"data must be a list with an array for each of the {count} operators")
    if given.saturation is not None:
        raise ValueError("saturation needs a single data term")
    columns = []
    for name in NAMES:
        value = getattr(given, name)
        columns.append(value if isinstance(value, list | tuple) else [value] * count)
        if len(columns[-1]) != count:
            raise ValueError(f"{name} must have one entry for each of {count} operators")
    terms = []
    for number, row in enumerate(zip(*columns, strict=True)):
        try:
            terms.append(DataTerm(*row).checked())
            if terms[-1].sigma == 0:
                raise ValueError("sigma must be positive, since it weighs the terms")
        except (TypeError, ValueError) as error:
            raise type(error)(f"in data term {number}: {error}") from None
        if not check.fits(terms[-1].dims, terms[0].dims):
            raise ValueError(
                f"data term {number} is for models of shape {terms[-1].dims}, but term 0 for "
                f"{terms[0].dims}"
            )
    return terms


def joined(terms: Sequence[DataTerm]) -> DataTerm:
    """One term on the data end to end, weighted so that its noise level is one."""
    data = np.concatenate([term.data.ravel() for term in terms])
    dims = max((term.dims for term in terms), key=len)
    operator = stacked([term.operator for term in terms], dims, [t.data.size for t in terms])
    weights = np.concatenate([term.likelihood_weights() for term in terms]).astype(data.real.dtype)
    whole = DataTerm(operator, data, 1.0, weights, None, None, None)
    if any(term.loss is not None for term in terms):
        losses = zip(slices(terms), map(fixed_loss, terms), strict=True)
        whole = replace(whole, loss=Losses(tuple(losses)))
    if all(term.background is None for term in terms):
        return whole
    each = [0 * t.data if t.background is None else t.background for t in terms]
    return replace(whole, background=np.concatenate([values.ravel() for values in each]))


def slices(terms: Sequence[DataTerm]) -> list[slice]:
    """Where each term's data lie in the joined ones."""
    ends = np.cumsum([term.data.size for term in terms]).tolist()
    return [slice(end - term.data.size, end) for end, term in zip(ends, terms, strict=True)]
