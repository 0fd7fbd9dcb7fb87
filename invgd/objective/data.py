"""One set of data as it was stated, checked."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.covariance import Whitening
from invgd.objective.functions import likelihood, penalties
from invgd.objective.functions.losses import LeastSquares, MakeLoss, Robust, Saturated
from invgd.objective.functions.poisson import Poisson
from invgd.objective.units import in_unit, unit_of
from invgd.operators.base import as_operator, forward, is_matrix
from invgd.operators.nonlinear import NonlinearOperator, behind, predict

LEAST_LEVEL = 1e-4  # Of the noise in exact data, beside `first_level`.
#: The arguments of `Problem` that describe a set, with the power of the data's unit in each.
POWERS = {"data": 1, "sigma": 1, "background": 1, "saturation": 1, "covariance": 2, "weights": -2}
NAMES = ("operator", "loss", *POWERS)


@dataclass(frozen=True, eq=False, kw_only=True)
class DataSet:
    """With error bars or a covariance, it is the equal set whose noise level is one number."""

    operator: Any
    data: NDArray
    sigma: Any = None
    weights: Any = None
    loss: Any = None
    background: Any = None
    saturation: Any = None
    raw: "DataSet | None" = None  # As it was before it was whitened.
    log_gain: float = 0.0  # The logarithm of that whitening's determinant.

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of the model, as far as this set tells it."""
        return self.data.shape if self.operator is None else tuple(self.operator.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the data or of the operator's output, whichever has more axes."""
        return max(self.data.shape, tuple(getattr(self.operator, "dimsd", ())), key=len)

    @property
    def count(self) -> int:
        """Of the data that are not missing."""
        return self.data.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def is_robust(self) -> bool:
        return hasattr(self.loss, "weight")

    @property
    def is_likelihood(self) -> bool:
        return self.loss is not None and not self.is_robust

    @property
    def working_data(self) -> NDArray:
        """Flat, and in the terms of the prediction."""
        return getattr(self.loss, "working", self.data).astype(self.data.dtype, copy=False).ravel()

    @property
    def first_level(self) -> float:
        """What stands for σ until there is a residual: a tenth of the data's spread."""
        values = self.data.ravel() if self.weights is None else self.data[self.weights > 0]
        root = 1.0 if self.weights is None else np.sqrt(self.weights[self.weights > 0], dtype=float)
        apart = root * np.abs(values - np.median(values.real))
        return 0.1 * float(np.median(apart) or apart.mean() or np.abs(values[0]) or 1.0)

    def penalty(self, is_convexified: bool = False) -> Any:
        """That of a robust loss, with an adaptive threshold set from σ."""
        penalty = self.loss
        if penalties.adapts(penalty):
            first = self.first_level
            sigma = first if self.sigma is None else max(self.sigma, LEAST_LEVEL * first)
            penalty = penalty.with_threshold(penalty.efficient_threshold * sigma)
        is_kept = not is_convexified or penalties.is_convex(penalty)
        return penalty if is_kept else penalties.ConvexStandIn.of(penalty)

    def make_loss(self, is_convexified: bool) -> MakeLoss:
        if self.saturation is not None:
            return functools.partial(
                Saturated, clipped=np.flatnonzero(self.data >= self.saturation)
            )
        if self.is_robust:
            return functools.partial(Robust, penalty=self.penalty(is_convexified))
        if self.loss in (None, "poisson"):
            return Poisson if self.loss else LeastSquares
        return functools.partial(likelihood.Likelihood, function=self.loss)

    def likelihood_weights(self) -> NDArray:
        """Flat weights that make its loss a negative log-likelihood, so that losses can add."""
        weights = np.ones(self.data.size) if self.weights is None else self.weights.ravel()
        at_zero = penalties.weight_at(self.penalty(), 0.0) if self.is_robust else 1.0
        return weights / ((self.sigma or 1.0) ** 2 * at_zero)

    def residual(self, x: NDArray, output: NDArray | None = None) -> NDArray:
        """data − prediction, and zero where a datum is missing. `output` is Ax, if known."""
        output = predict(self.operator, x) if output is None else output
        residual = self.data - output.reshape(self.data.shape)
        residual = residual if self.background is None else residual - self.background
        return residual if self.count == self.data.size else residual * (self.weights > 0)

    def through(self, outer: pylops.LinearOperator, sigma: float, log_gain: float) -> "DataSet":
        def mapped(values: Any) -> Any:
            return None if values is None else forward(outer, values.ravel()).reshape(values.shape)

        changes = {"data": mapped(self.data), "background": mapped(self.background)}
        return replace(
            self,
            operator=behind(outer, self.operator),
            sigma=sigma,
            raw=self,
            log_gain=log_gain,
            **changes,
        )


def checked_set(given: Mapping[str, Any]) -> DataSet:
    """From the arguments in `NAMES`."""
    unit, operator, loss = unit_of(given["data"]), given["operator"], given["loss"]
    data, sigma, background, saturation, covariance, weights = (
        in_unit(name, given[name], unit, power) for name, power in POWERS.items()
    )
    if (count := np.size(data)) > 1 and np.shape(weights) == (count, count):
        raise ValueError(
            "weights must have one entry for each datum, got a matrix: give its inverse as "
            "covariance"
        )
    data, weights = check.weighted_data("data", check.exact(data), "weights", weights)
    if operator is not None and not check.fits(data.shape, tuple(operator.dimsd)):
        raise ValueError(
            f"data has shape {data.shape}, but the operator's output has shape "
            f"{tuple(operator.dimsd)}"
        )
    has_bars = np.ndim(sigma) > 0
    if has_bars or covariance is not None:
        data = check.in_safe_precision(data)
    if saturation is not None and (loss is not None or np.iscomplexobj(data)):
        raise ValueError("saturation needs real data and the least-squares loss (loss=None)")
    if background is not None:
        is_complex = np.iscomplexobj(data)
        values = check.finite_array(
            "background", np.atleast_1d(background), allow_complex=is_complex
        )
        background = check.broadcast("background", values.astype(data.dtype), data.shape)
    checked = DataSet(
        operator=operator,
        data=data,
        sigma=None if sigma is None or has_bars else check.non_negative("sigma", sigma),
        weights=weights,
        loss=_checked_loss(loss, data, weights),
        background=background,
        saturation=None if saturation is None else check.real("saturation", saturation),
    )
    if checked.is_likelihood and sigma is not None:
        raise ValueError(f"sigma has no meaning with loss={loss!r}, which sets the noise itself")
    if covariance is not None:
        return _with_covariance(checked, covariance, has_bars)
    return _with_error_bars(checked, sigma) if has_bars else checked


def _checked_loss(loss: Any, data: NDArray, weights: NDArray | None) -> Any:
    if isinstance(loss, str):
        if loss != "poisson":
            raise ValueError(f"loss must be 'poisson', a penalty or a likelihood, got {loss!r}")
        if np.iscomplexobj(data) or data.min() < 0:
            came = "complex data" if np.iscomplexobj(data) else data.min()
            raise ValueError(f"data must be counts from 0 up for loss='poisson', got {came}")
        return loss
    if hasattr(loss, "weight") or not any(hasattr(loss, name) for name in likelihood.METHODS[1:]):
        return loss and penalties.checked_penalty("loss", loss)
    check.require_methods("loss", loss, [f"{name}(y, b)" for name in likelihood.METHODS])
    if np.iscomplexobj(data):
        raise ValueError("data must be real for a likelihood: give the two parts as data in turn")
    return likelihood.Extended(loss, data, weights)


def _with_error_bars(given: DataSet, sigma: Any) -> DataSet:
    bars = check.broadcast("sigma", check.numeric_array("sigma", sigma), given.data.shape)
    bars = bars if given.weights is None else np.where(given.weights, bars, 1)
    check.require_finite("sigma", bars, "; mark missing values with weights")
    if bars.min() <= 0:
        raise ValueError(f"sigma must be positive for each datum, got {bars.min()}")
    factors = (1 / bars.astype(float)).astype(given.data.real.dtype)
    if given.loss is not None:  # A robust loss must see each residual in its own σ.
        return given.through(
            pylops.Diagonal(factors, dtype=factors.dtype), 1.0, -float(np.log(bars).sum())
        )
    weights = factors**2 * (True if given.weights is None else given.weights)
    check.require_finite("1/sigma²", weights, "; give the data in double precision")
    return replace(given, weights=weights, sigma=1.0)


def _with_covariance(given: DataSet, covariance: Any, has_bars: bool) -> DataSet:
    weights = given.weights
    if has_bars or (weights is not None and np.any((weights != 0) & (weights != 1))):
        raise ValueError(
            "covariance holds each datum's variance already: sigma may only be a factor on "
            "the noise, and weights may only mark missing data"
        )
    if given.is_likelihood or given.saturation is not None:
        raise ValueError("covariance needs Gaussian noise: no likelihood, and no saturation")
    whitening = Whitening(covariance, given.shape, weights, keeps_order=given.is_robust)
    return given.through(
        whitening, 1.0 if given.sigma is None else given.sigma, whitening.log_determinant
    )


def is_several(operator: Any) -> bool:
    """Whether it is a list with an operator for each set of data."""
    return check.is_list(operator) and not is_matrix(operator)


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
