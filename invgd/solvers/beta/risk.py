"""Estimates of how well a β predicts noise-free data, made from the noisy data alone.

The misfit flatters a fit by twice its degrees of freedom, the sensitivity of the prediction to its
own data. A second solve, on data nudged by seeded random signs, measures that for any operator,
regularizer, bounds and solver.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.objective.losses import Poisson
from invgd.objective.problem import Problem
from invgd.objective.terms import forward
from invgd.solvers.beta.counts import count_variances

# Solves a problem, perhaps from the solution for a nearby β, and returns the model.
Fit = Callable[[Problem, NDArray | None], NDArray]

_NUDGE = 0.1  # In standard deviations: far above a solver's error, yet nearly linear.
_NUDGE_WITH_BOUNDS = 0.3  # Steps that meet a bound make the error larger.
_PLANTED = 0.08


class Trials:
    """Solves one problem for several β, each from the last."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self._fit = problem, fit
        self.data = problem.data.ravel()
        weights = np.ones(self.data.size, bool) if problem.weights is None else problem.weights
        self.weights = weights.ravel().astype(self.data.real.dtype)
        if problem.saturation is not None:
            self.weights[self.data >= problem.saturation] = 0
        self.count = max(int(np.count_nonzero(self.weights)), 1)
        self.sigma_at: dict[float, float] = {}  # The noise level that each trial implies.
        self._last: dict[str, NDArray] = {}

    @functools.cached_property
    def _signs(self) -> NDArray:
        signs = 2 * np.random.default_rng(0).integers(0, 2, (2, self.data.size), np.int8) - 1
        return (signs[0] + 1j * signs[1]) / 2**0.5 if np.iscomplexobj(self.data) else signs[0]

    @functools.cached_property
    def variances(self) -> NDArray:
        """Of the data, under the Poisson loss."""
        return count_variances(self.problem)

    @property
    def latest(self) -> NDArray:
        """The model of the last trial on the data themselves."""
        return self._last["data"]

    @property
    def latest_response(self) -> NDArray:
        """What that model would hold of the draw of noise that it was last nudged with."""
        return (self._last["nudged"] - self._last["data"]) / self._nudge

    @property
    def _nudge(self) -> float:
        return _NUDGE if self.problem.bounds is None else _NUDGE_WITH_BOUNDS

    def squared_misfit(self, beta: float) -> float:
        return self._total(np.abs(self._predict("data", beta) - self.data) ** 2)

    def risk(self, beta: float) -> float:
        """The best estimate that the problem's loss and noise level allow."""
        if self.problem.loss == "poisson":
            return self._poisson_risk(beta)
        if self.problem.loss is not None:
            return self._planted_error(beta)
        root = np.sqrt(self.weights)
        white = self._signs * np.divide(1, root, out=np.zeros_like(root), where=root > 0)
        if self.problem.sigma:
            squares, fitted = self.misfit_and_fitted(beta, self.problem.sigma * white)
            return self._total(squares + 2 * fitted)
        predicted = self._predict("data", beta)
        misfit = self._total(np.abs(predicted - self.data) ** 2)
        if self.problem.sigma == 0:
            return misfit
        size = _NUDGE * (max(2 * (misfit / self.count) ** 0.5, 3e-3 * self.spread()) or 1.0)
        nudge = size * white
        response = self._response(beta, nudge, predicted)
        freedom = self._total((response * nudge.conj()).real) / size**2
        spare = max(self.count - freedom, 0.01 * self.count)
        self.sigma_at[beta] = (misfit / spare) ** 0.5
        # Generalised cross-validation, which says nothing of a fit that passes through the data.
        return misfit / spare**2 if spare > 0.01 * self.count else np.inf

    def misfit_and_fitted(self, beta: float, noise: NDArray) -> tuple[NDArray, NDArray]:
        """For each datum, its squared residual and the variance of the noise that the fit follows.

        Stein's estimate is the first plus twice the second. `noise` is one draw of the noise,
        which may be correlated and differ from place to place.
        """
        size, predicted = self._nudge, self._predict("data", beta)
        response = self._response(beta, size * noise.ravel(), predicted)
        return np.abs(predicted - self.data) ** 2, (response * noise.ravel().conj()).real / size

    def spread(self) -> float:
        """The weighted standard deviation of the data."""
        mean = np.sum(self.weights * self.data) / (self.weights.sum() or 1)
        return (self._total(np.abs(self.data - mean).astype(float) ** 2) / self.count) ** 0.5

    def _poisson_risk(self, beta: float) -> float:
        predicted = self._predict("data", beta)
        size = np.minimum(_NUDGE * np.sqrt(self.variances), self.data)
        response = self._response(beta, size * self._signs, predicted)
        relative = np.zeros_like(predicted)
        mean = np.maximum(predicted, 1e-3 * self.data)
        np.divide(
            self.variances * response * self._signs, mean * size, out=relative, where=size > 0
        )
        return Poisson(self.data, self.weights).freeze(predicted) + self._total(relative)

    def _planted_error(self, beta: float) -> float:
        """Outliers break Stein's formula, so plant some more and see how well they are undone.

        Merely leaving those data out would not show a β so small that it keeps the outliers.
        """
        random = np.random.default_rng(0)
        known = np.flatnonzero(self.weights)
        places = random.choice(known, max(1, int(_PLANTED * known.size)), replace=False)
        spoilt = self.data.copy()
        spoilt[places] = self.data[random.choice(known, places.size)]
        predicted = self._predict("spoilt", beta, data=spoilt.reshape(self.problem.data.shape))
        return float(np.sum((self.weights * np.abs(predicted - self.data))[places], dtype=float))

    def _response(self, beta: float, nudge: NDArray, predicted: NDArray) -> NDArray:
        nudged = (self.data + nudge).astype(self.data.dtype).reshape(self.problem.data.shape)
        if self.problem.saturation is not None:  # A nudge must not saturate a datum.
            below = np.nextafter(self.data.dtype.type(self.problem.saturation), -np.inf)
            np.minimum(nudged, below, out=nudged, where=self.problem.data <= below)
        return self._predict("nudged", beta, data=nudged) - predicted

    def _predict(self, chain: str, beta: float, **changes: Any) -> NDArray:
        x = self._fit(self.problem._with(beta=beta, **changes), self._last.get(chain))
        self._last[chain] = x
        operator = self.problem.operator
        return x.ravel() if operator is None else np.array(forward(operator, x.ravel()))

    def _total(self, values: NDArray) -> float:
        return float(np.sum(self.weights * values, dtype=np.float64))
