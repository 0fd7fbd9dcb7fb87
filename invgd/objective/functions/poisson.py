"""The likelihood of photon counts."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import counts
from invgd._kernels.threads import run
from invgd.linalg import backend
from invgd.objective.functions.losses import LeastSquares


class Poisson(LeastSquares):
    """Σ weights·(y − b − b·log(y/b)), half the deviance of counts b with mean y.

    Below a thousandth of b a parabola continues the logarithm, so that a long step meets a steep
    slope to climb back from, never an infinity.
    """

    varies = is_likelihood = has_gain = True

    def __init__(self, data: NDArray, weights: NDArray | None, background: Any) -> None:
        super().__init__(data := data.real.copy(), weights, None)
        self._background = None if background is None else background.real
        self._unit = min(1.0, float(data.mean())) or 1.0
        self._lit = self._weighted(data)
        self._slope, self._bend = np.empty_like(data), np.empty_like(data)

    def freeze(self, y: NDArray) -> float:
        ratios, unit = np.empty_like(y), y.dtype.type(self._unit)
        arrays = self._means(y), self.data, self.given, unit, self._slope, self._bend, ratios
        both = run(counts.freeze, y.size, 2 * y.size, *arrays)
        self.squared_misfit = both.imag
        self._set_weights(self._bend)
        return both.real - backend.dot(self._lit, np.log(ratios, out=ratios))

    def gradient(self, y: NDArray, out: NDArray, add: bool = False) -> None:
        out[:] = self._slope

    @property
    def metric(self) -> NDArray:
        return self._weighted(1 / self._rough_means)

    def prox(self, v: NDArray, step: float, near: NDArray) -> NDArray:
        offset, reach = self._means(self.data), step * self._rough_means
        half = (v + offset - reach) / 2
        return half + np.sqrt(half**2 + reach * self.data) - offset

    def information(self, y: NDArray) -> NDArray:
        """Fisher's, one over the mean. A count of zero does not show that the mean is."""
        return self._weighted(1 / np.maximum(self._means(y), min(self._least_mean, 0.5)))

    def scatter(self, y: NDArray) -> tuple[float, float]:
        """Pearson's statistic, in which data that expect almost no light do not count."""
        means = np.maximum(self._means(y), 0)
        variances = means + self._least_mean
        shares = self.shares(y) * (True if self.given is None else self.given > 0)
        return self._total((means - self.data) ** 2 / variances), float(shares.sum(dtype=float))

    def deviance(self, y: NDArray) -> float:
        """With a faint light added, so that a solver's errors in the dark weigh little."""
        means, data = np.maximum(self._means(y), 0) + self._least_mean, self.data + self._least_mean
        return 2 * self._total(means - data - data * np.log(means / data))

    def nudges(self, level: float) -> NDArray:
        return np.minimum(super().nudges(level) * np.sqrt(self.data), self.data)

    def gain(self, y: NDArray) -> NDArray:
        """The natural parameter is the logarithm of the mean."""
        return self.data / (np.maximum(self._means(y), 0) + self._least_mean)

    def shares(self, y: NDArray) -> NDArray:
        means = np.maximum(self._means(y), 0)
        return means / (means + self._least_mean)

    def _means(self, y: NDArray) -> NDArray:
        return y if self._background is None else y + self._background

    @functools.cached_property
    def _least_mean(self) -> float:
        known = self.data if self.given is None else self.data[self.given > 0]
        lit = known[known > 0]
        return 0.1 * min(float(np.median(lit)), float(known.mean())) if lit.size else 1.0

    @functools.cached_property
    def _rough_means(self) -> NDArray:
        """A single count says little of its mean, so its neighbours have a say."""
        from scipy.ndimage import uniform_filter1d

        return (self.data + uniform_filter1d(self.data, 9).clip(0)) / 2 + self._least_mean
