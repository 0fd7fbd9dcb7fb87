"""Data terms, as functions of the predicted data. Each comes first in its sum, so it never adds."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.objective.penalties import Penalty, adapts, value_and_weights
from invgd.objective.problem import Problem
from invgd.objective.terms import Term


class LeastSquares(Term):
    """½ Σ weights·|y − b|²."""

    varies = False  # Whether the frozen `weights` depend on the prediction.

    def __init__(self, data: NDArray, weights: NDArray | None) -> None:
        self.data, self.given = data, weights
        self.squared_misfit = math.nan
        self._set_weights(weights)

    def _set_weights(self, weights: NDArray | None) -> None:
        self.weights = weights
        self._per_real = weights
        if weights is not None and np.iscomplexobj(self.data):
            self._per_real = np.repeat(weights, 2)

    def freeze(self, x: NDArray) -> float:
        self.squared_misfit = vectors.squared_distance(x, self.data, self._per_real)
        return self.squared_misfit / 2

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        vectors.difference(x, self.data, self._per_real, out)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        vectors.difference(v, None, self._per_real, out)

    def curvature(self, d: NDArray) -> float:
        return vectors.squared_distance(d, None, self._per_real)

    def _weighted(self, values: NDArray) -> NDArray:
        return values if self.given is None else self.given * values

    def _total(self, values: NDArray) -> float:
        return float(self._weighted(values).sum(dtype=np.float64))


class Saturated(LeastSquares):
    """Least squares in which a saturated datum counts only while the prediction is below it."""

    def __init__(self, data: NDArray, weights: NDArray | None, level: float) -> None:
        self._live = np.ones(data.size, bool) if weights is None else weights.copy()
        super().__init__(data, self._live)
        self._clipped = np.flatnonzero(data >= level)
        self._level, self._full = data[self._clipped], self._live[self._clipped]

    def freeze(self, x: NDArray) -> float:
        self._live[self._clipped] = self._full * (x[self._clipped] <= self._level)
        return super().freeze(x)


class Robust(LeastSquares):
    """Σ weights·ρ(|y − b|): least squares whose weights fall as the residual grows."""

    varies = True

    def __init__(self, data: NDArray, weights: NDArray | None, penalty: Penalty) -> None:
        super().__init__(data, weights)
        self.penalty = penalty

    def freeze(self, x: NDArray) -> float:
        size = np.abs(x - self.data)
        self.squared_misfit = self._total(size**2)
        value, weights = value_and_weights(self.penalty, size)
        self._set_weights(np.array(self._weighted(weights)))
        return value if self.given is None else self._total(self.penalty.value(size))


class Poisson(LeastSquares):
    """Σ weights·(y − b − b·log(y/b)), half the deviance of counts b with mean y.

    Below a thousandth of b a parabola continues the logarithm, so that a long step meets a steep
    slope to climb back from, never an infinity.
    """

    varies = True

    def __init__(self, data: NDArray, weights: NDArray | None) -> None:
        super().__init__(data, weights)
        self._unit = min(1.0, float(data.mean())) or 1.0
        self._dark = data == 0
        self._counts = np.where(self._dark, self._unit, data)
        self._floor = 1e-3 * np.where(self._dark, -self._unit, data)

    def freeze(self, x: NDArray) -> float:
        self.squared_misfit = self._total((x - self.data) ** 2)
        mean = np.maximum(x, self._floor)
        below = x - mean
        ratio = np.where(self._dark, 1, mean / self._counts)
        slope = np.where(self._dark, 1, 1 - 1 / ratio)
        bend = 1 / (self._counts * ratio**2)
        # With no count the loss is a straight line. A little curvature keeps steps finite.
        bend = np.where(self._dark, np.where(below < 0, 1e3, 0.1) / (mean + self._unit), bend)
        self._slope = self._weighted(slope + bend * below)
        self._set_weights(self._weighted(bend))
        deviance = np.where(self._dark, mean, self.data * (ratio - 1 - np.log(ratio)))
        return self._total(deviance + below * (slope + bend * below / 2))

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        out[:] = self._slope


def loss_term(problem: Problem, complex_output: bool) -> LeastSquares:
    data = problem.data.ravel()
    if complex_output:
        data = data.astype(np.result_type(data.dtype, 1j), copy=False)
    weights = None if problem.weights is None else problem.weights.ravel()
    if problem.saturation is not None:
        return Saturated(data, weights, problem.saturation)
    if problem.loss is None:
        return LeastSquares(data, weights)
    if isinstance(problem.loss, str):
        return Poisson(data, weights)
    return Robust(data, weights, fixed_loss(problem))


def fixed_loss(problem: Problem) -> Penalty:
    """A robust loss with its threshold set from the noise.

    The residual cannot set it, as magnitudes do for a regularizer: at the start it may be zero.
    """
    loss: Any = problem.loss
    if not adapts(loss):
        return loss
    values = problem.data.ravel() if problem.weights is None else problem.data[problem.weights > 0]
    sigma = problem.sigma
    if sigma is None:  # The lower quartile of the jumps between neighbours ignores the outliers.
        jumps = np.abs(np.diff(values))
        sigma = float(np.quantile(jumps, 0.25)) / 0.45 if jumps.size else 0.0
    spread = float(np.median(np.abs(values - np.median(values.real)))) or float(values.std())
    return loss._fixed(loss._efficient * max(sigma, 0.01 * spread) or 1.0)
