"""A data term as it was stated, checked; and several of them joined into one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.covariance import Whitening
from invgd.objective.losses import Losses, fixed_loss
from invgd.objective.penalties import checked_penalty
from invgd.operators.base import as_operator, forward, is_matrix
from invgd.operators.nonlinear import NonlinearOperator, behind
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
    covariance: Any
    saturation: Any

    def checked(self) -> "DataTerm":
        """With error bars or a covariance, the equal term whose noise level is one number."""
        operator, count = checked_operator(self.operator), np.size(self.data)
        if count > 1 and np.shape(self.weights) == (count, count):
            raise ValueError(
                "weights must have one entry for each datum, got a matrix: give its inverse as "
                "covariance"
            )
        data, weights = check.weighted_data("data", self.data, "weights", self.weights)
        if operator is not None and not check.fits(data.shape, tuple(operator.dimsd)):
            raise ValueError(
                f"data has shape {data.shape}, but the operator's output has shape "
                f"{tuple(operator.dimsd)}"
            )
        has_bars = np.ndim(self.sigma) > 0
        if has_bars or self.covariance is not None:
            data = check.in_safe_precision(data)
        is_plain = self.sigma is None or has_bars
        sigma = None if is_plain else check.non_negative("sigma", self.sigma)
        saturation = None if self.saturation is None else check.real("saturation", self.saturation)
        if saturation is not None and (self.loss is not None or np.iscomplexobj(data)):
            raise ValueError("saturation needs real data and the least-squares loss (loss=None)")
        loss, background = self._checked_loss(data), self._checked_background(data)
        term = DataTerm(operator, data, sigma, weights, loss, background, None, saturation)
        if self.covariance is not None:
            return term.with_covariance(self.covariance, has_bars)
        return term.with_error_bars(self.sigma) if has_bars else term

    def with_error_bars(self, sigma: Any) -> "DataTerm":
        bars = check.broadcast("sigma", check.numeric_array("sigma", sigma), self.data.shape)
        bars = bars if self.weights is None else np.where(self.weights, bars, 1)
        check.require_finite("sigma", bars, "; mark missing values with weights")
        if bars.min() <= 0:
            raise ValueError(f"sigma must be positive for each datum, got {bars.min()}")
        factors = (1 / bars.astype(float)).astype(self.data.real.dtype)
        if self.loss is not None:  # A robust loss must see each residual in its own σ.
            return self._through(pylops.Diagonal(factors, dtype=factors.dtype), 1.0)
        weights = factors**2 * (True if self.weights is None else self.weights)
        check.require_finite("1/sigma²", weights, "; give the data in double precision")
        return replace(self, weights=weights, sigma=1.0)

    def with_covariance(self, covariance: Any, has_bars: bool) -> "DataTerm":
        weights = self.weights
        if has_bars or (weights is not None and np.any((weights != 0) & (weights != 1))):
            raise ValueError(
                "covariance holds each datum's variance already: sigma may only be a factor on "
                "the noise, and weights may only mark missing data"
            )
        if self.loss == "poisson" or self.saturation is not None:
            raise ValueError("covariance needs Gaussian noise: no Poisson loss, and no saturation")
        shape = max(self.data.shape, () if self.operator is None else self.operator.dimsd, key=len)
        whitening = Whitening(covariance, tuple(shape), weights)
        return self._through(whitening, 1.0 if self.sigma is None else self.sigma)

    def _through(self, outer: pylops.LinearOperator, sigma: float) -> "DataTerm":
        def mapped(values: Any) -> Any:
            return None if values is None else forward(outer, values.ravel()).reshape(values.shape)

        operator = behind(outer, self.operator)
        data, background = mapped(self.data), mapped(self.background)
        return replace(self, operator=operator, data=data, background=background, sigma=sigma)

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of the model, as far as this term tells it."""
        return self.data.shape if self.operator is None else tuple(self.operator.dims)

    @property
    def count(self) -> int:
        """Of the data that are not missing."""
        return self.data.size if self.weights is None else int(np.count_nonzero(self.weights))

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


def is_several(operator: Any) -> bool:
    """Whether it is a list with an operator for each set of data."""
    return isinstance(operator, list | tuple) and not is_matrix(operator)


def checked_operator(operator: Any) -> Any:
    is_kept = operator is None or isinstance(operator, NonlinearOperator)
    return operator if is_kept else as_operator("operator", operator)


def for_each_operator(stated: Any, change: Callable[[Any], Any]) -> Any:
    """The same lists and dicts, with each operator in them changed."""
    if is_several(stated):
        return [for_each_operator(each, change) for each in stated]
    if isinstance(stated, Mapping):
        return {name: change(each) for name, each in stated.items()}
    return change(stated)


def separate_terms(given: DataTerm) -> list[DataTerm]:
    """The checked terms of arguments that are lists. Any other argument holds for every term."""
    count = len(given.operator)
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
    whole = DataTerm(operator, data, 1.0, weights, None, None, None, None)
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
