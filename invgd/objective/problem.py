"""The statement of an inverse problem, checked once so that solvers can trust it."""

import copy
import functools
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgd import _checks as check
from invgd.objective.penalties import Penalty, checked_penalty
from invgd.objective.regularizer import Regularizer
from invgd.operators._base import as_operator, sides

BETA_RULES = ("auto", "discrepancy")


class Problem:
    """Minimise ½ Σ weights·|Ax − b|² + β R(x), or the same with another loss on Ax − b.

    Args:
        operator: A: a PyLops or SciPy operator, a dense or sparse matrix, or `None` for the
            identity. If it is flat, the model's shape comes from the regularizer.
        data: b, real or complex, flat or shaped as the operator's output. Its precision is the
            solve's: float64 stays float64, and integers and float32 give float32.
        regularizer: R.
        beta: β ≥ 0; or `"auto"`, which minimises an estimate of the error; or `"discrepancy"`,
            which makes the misfit equal to `sigma`.
        sigma: The noise's standard deviation in a datum of weight one, which the choice of β
            uses. For complex data it is that of the complex number, as `np.std` gives it.
        weights: One weight for each datum, the inverse of its relative variance. Zero marks a
            missing value, which may be NaN. The masked entries of a masked array are missing too.
        loss: A penalty ρ, for Σ weights·ρ(|Ax − b|); an adaptive one takes its threshold from the
            noise level. Or `"poisson"`, for photon counts: Σ weights·(Ax − b − b·log(Ax / b)).
        bounds: `(low, high)` on x, each a number, an array or `None`. With the Poisson loss the
            default is `(0, None)`.
        saturation: Data at this level or above only say that Ax is at least as large.
        real: Keep the model real although the data are complex. Bounds or a real `x0` do so too.
    """

    def __init__(
        self,
        operator: Any,
        data: ArrayLike,
        regularizer: Regularizer,
        *,
        beta: float | str = "auto",
        sigma: float | None = None,
        weights: ArrayLike | None = None,
        loss: Penalty | str | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        saturation: float | None = None,
        real: bool = False,
    ) -> None:
        self.operator = None if operator is None else as_operator("operator", operator)
        self.regularizer = checked_regularizer(regularizer)
        self.data, self.weights = check.weighted_data("data", data, "weights", weights)
        self.dims = self._model_shape()
        self.beta = checked_beta(beta)
        self.sigma = None if sigma is None else check.non_negative("sigma", sigma)
        self.loss = self._checked_loss(loss)
        if bounds is None and self.loss == "poisson":
            bounds = 0, None
        self.bounds = _checked_bounds(bounds, self.dims)
        self.saturation = None if saturation is None else check.real("saturation", saturation)
        if saturation is not None and (loss is not None or np.iscomplexobj(self.data)):
            raise ValueError("saturation needs real data and the least-squares loss (loss=None)")
        self.real = bool(real) or self.bounds is not None

    def _model_shape(self) -> tuple[int, ...]:
        source, dims = "data", self.data.shape
        if self.operator is not None:
            source, dims = "the operator's input", tuple(self.operator.dims)
            if not check.fits(self.data.shape, tuple(self.operator.dimsd)):
                raise ValueError(
                    f"data has shape {self.data.shape}, but the operator's output has shape "
                    f"{tuple(self.operator.dimsd)}"
                )
        if not check.fits(dims, self.regularizer.dims):
            raise ValueError(
                f"regularizer is for shape {self.regularizer.dims}, but {source} has shape {dims}"
            )
        return tuple(int(side) for side in max(dims, self.regularizer.dims, key=len))

    def _checked_loss(self, loss: Penalty | str | None) -> Penalty | str | None:
        if not isinstance(loss, str):
            return None if loss is None else checked_penalty("loss", loss)
        if loss != "poisson":
            raise ValueError(f"loss must be 'poisson', a penalty or None, got {loss!r}")
        if np.iscomplexobj(self.data) or self.data.min() < 0:
            came = "complex data" if np.iscomplexobj(self.data) else self.data.min()
            raise ValueError(f"data must be counts from 0 up for loss='poisson', got {came}")
        if self.sigma is not None:
            raise ValueError("sigma has no meaning with loss='poisson': the counts set the noise")
        return loss

    @property
    def _is_robust(self) -> bool:
        return self.loss is not None and not isinstance(self.loss, str)

    @functools.cached_property
    def _count(self) -> int:
        """The number of data that are not missing."""
        return self.data.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def _has_holes(self) -> bool:
        return self._count < self.data.size

    def _with(self, **changes: Any) -> "Problem":
        """A copy with some attributes replaced, unchecked."""
        other = copy.copy(self)
        other.__dict__.update(changes)
        if "weights" in changes:
            other.__dict__.pop("_count", None)
        return other

    def __repr__(self) -> str:
        options = {"beta": self.beta, "sigma": self.sigma, "loss": self.loss}
        details = [f"{name}={value!r}" for name, value in options.items() if value is not None]
        details += ["weighted"] * (self.weights is not None) + ["bounded"] * bool(self.bounds)
        operator = "identity" if self.operator is None else repr(self.operator)
        data = f"data {sides(self.data.shape)} {self.data.dtype}"
        return f"Problem({', '.join([operator, data, repr(self.regularizer), *details])})"


def checked_regularizer(regularizer: Any) -> Regularizer:
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer must be Regularizer(operator, penalty), got {regularizer!r}")
    return regularizer


def checked_beta(beta: Any) -> float | str:
    if not isinstance(beta, str):
        return check.non_negative("beta", beta)
    if beta not in BETA_RULES:
        raise ValueError(f"beta must be a number, 'auto' or 'discrepancy', got {beta!r}")
    return beta


def _checked_bounds(bounds: Any, dims: tuple[int, ...]) -> tuple[Any, Any] | None:
    """(low, high) as numbers or flat arrays; `None` if nothing is bounded."""
    if bounds is None:
        return None
    if not isinstance(bounds, Collection) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    ends = []
    for end, default in zip(bounds, (-np.inf, np.inf), strict=True):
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
