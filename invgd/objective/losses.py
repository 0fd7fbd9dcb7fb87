"""Data terms, as functions of the predicted data. Each comes first in its sum, so it never adds."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd._kernels import counts, vectors
from invgd._kernels.threads import run
from invgd.objective.part import Part
from invgd.objective.penalties import Penalty, adapts
from invgd.objective.terms import PlainPenalty, Term

LEAST_LEVEL = 1e-4  # Of the noise in exact data, beside `first_level`.


@dataclass(frozen=True)
class Losses:
    """The losses of several data terms whose data lie end to end, and where each applies."""

    each: tuple[tuple[slice, Any], ...]


class LeastSquares(Term):
    """½ Σ weights·|y − b|²."""

    varies = False  # Whether the frozen `weights` depend on the prediction.
    at_zero = 1.0  # The weight of a small residual.

    def __init__(self, data: NDArray, weights: NDArray | None) -> None:
        self.data, self.given = data, weights
        self.squared_misfit = math.nan
        self._set_weights(weights)

    @property
    def penalties(self) -> list[tuple[slice, PlainPenalty]]:
        """The robust penalties in it, with the data that each acts on."""
        return []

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

    def usual_weights(self) -> NDArray | None:
        """W, a guess at the curvature at a good fit that does not depend on the prediction."""
        return self.given

    def information(self, x: NDArray) -> NDArray:
        """At the frozen x, each datum's weight in the posterior's precision."""
        return np.ones(self.data.size) if self.weights is None else self.weights

    def usual_share(self, residual: NDArray) -> float:
        """Of W, the share that the frozen weight of a typical datum has."""
        return 1.0

    def proximal_point(self, v: NDArray, stiffness: float, near: NDArray) -> NDArray:
        """The residual z that minimises loss(data + z) + ½·stiffness·Σ W·|z − v|².

        If there are several minima, it is the one `near` that residual.
        """
        return v * (stiffness / (1 + stiffness))

    def scatter(self, x: NDArray) -> tuple[float, float]:
        """At the frozen x: the sum of squares that measures the noise, and the data that it has."""
        count = self.data.size if self.weights is None else np.count_nonzero(self.weights)
        return self.squared_misfit, float(count)

    def deviance(self, x: NDArray) -> float:
        """Twice the loss, in units of a small residual's square. It freezes the loss at x."""
        return 2 * self.freeze(x) / self.at_zero

    def nudges(self, level: float) -> NDArray:
        """For each datum, a change of the size of its noise, if that is `level` at weight one."""
        root = np.sqrt(self._weighted(np.ones(self.data.size, self.data.real.dtype)))
        return np.divide(level, root, out=np.zeros_like(root), where=root > 0)

    def gain(self, x: NDArray) -> NDArray | float:
        """The factor on each datum's ∂x/∂b in the degrees of freedom (Efron, 2004)."""
        return 1.0

    def _weighted(self, values: NDArray) -> NDArray:
        return values if self.given is None else self.given * values

    def _total(self, values: NDArray) -> float:
        return float(self._weighted(values).sum(dtype=np.float64))


class Saturated(LeastSquares):
    """Least squares in which a saturated datum counts only while the prediction is below it."""

    def __init__(self, data: NDArray, weights: NDArray | None, is_clipped: NDArray) -> None:
        self._live = np.ones(data.size, bool) if weights is None else weights.copy()
        super().__init__(data, self._live)
        self._clipped = np.flatnonzero(is_clipped)
        self._level, self._full = data[self._clipped], self._live[self._clipped]

    def freeze(self, x: NDArray) -> float:
        self._live[self._clipped] = self._full * (x[self._clipped] <= self._level)
        return super().freeze(x)

    def usual_weights(self) -> NDArray:
        weights = self._live.copy()
        weights[self._clipped] = self._full
        return weights

    def proximal_point(self, v: NDArray, stiffness: float, near: NDArray) -> NDArray:
        z = super().proximal_point(v, stiffness, near)
        z[self._clipped] = np.maximum(z[self._clipped], v[self._clipped])
        return z


class Robust(LeastSquares):
    """Σ weights·ρ(|y − b|): least squares whose weights fall as the residual grows."""

    varies = True

    def __init__(self, data: NDArray, weights: NDArray | None, penalty: Penalty) -> None:
        super().__init__(data, weights)
        part = Part(pylops.Identity(data.size), penalty, (), np.ones(1))
        self._penalty = PlainPenalty(part, weights)
        self.at_zero = float(np.mean(penalty.weight(np.zeros(1))))

    @property
    def penalties(self) -> list[tuple[slice, PlainPenalty]]:
        return [(slice(None), self._penalty)]

    def freeze(self, x: NDArray) -> float:
        residual = x - self.data
        self.squared_misfit = self._total(np.abs(residual) ** 2)
        value = self._penalty.freeze(residual)
        self._set_weights(self._penalty.spread)
        return value

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        self._penalty.gradient(x, out, add)

    def usual_weights(self) -> NDArray:
        return self._weighted(np.full(self.data.size, self.at_zero, self.data.real.dtype))

    def deviance(self, x: NDArray) -> float:
        least = float(np.mean(self._penalty.part.penalty.value(np.zeros(1))))
        return 2 * (self.freeze(x) - least * self._total(np.ones(x.size))) / self.at_zero

    def usual_share(self, residual: NDArray) -> float:
        known = residual if self.given is None else residual[self.given > 0]
        typical = np.median(np.abs(known[:: known.size // 1000 | 1]), keepdims=True)
        return float(np.mean(self._penalty.part.penalty.weight(typical))) / self.at_zero

    def proximal_point(self, v: NDArray, stiffness: float, near: NDArray) -> NDArray:
        part = self._penalty.part
        return part.shrunk(v, part.penalty, 1 / (stiffness * self.at_zero), near)

    def scatter(self, x: NDArray) -> tuple[float, float]:
        """An outlier counts only as far as it pulls on the fit (Huber, 1981, section 7.6)."""
        shares = self._penalty.weights / self.at_zero
        count = np.sum(shares, where=True if self.given is None else self.given > 0, dtype=float)
        return self.at_zero * self._total(np.abs(shares * (x - self.data)) ** 2), float(count)


class Poisson(LeastSquares):
    """Σ weights·(y − b − b·log(y/b)), half the deviance of counts b with mean y.

    Below a thousandth of b a parabola continues the logarithm, so that a long step meets a steep
    slope to climb back from, never an infinity.
    """

    varies = True

    def __init__(self, data: NDArray, weights: NDArray | None, background: Any) -> None:
        super().__init__(data, weights)
        self._background = background
        self._unit = min(1.0, float(data.mean())) or 1.0
        self._lit = self._weighted(data)
        self._slope, self._bend = np.empty_like(data), np.empty_like(data)

    def freeze(self, x: NDArray) -> float:
        x = x if self._background is None else x + self._background
        ratios, unit = np.empty_like(x), x.dtype.type(self._unit)
        arrays = x, self.data, self.given, unit, self._slope, self._bend, ratios
        both = run(counts.freeze, x.size, 2 * x.size, *arrays)
        self.squared_misfit = both.imag
        self._set_weights(self._bend)
        return both.real - vectors.dot(self._lit, np.log(ratios, out=ratios))

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        out[:] = self._slope

    def usual_weights(self) -> NDArray:
        return self._weighted(1 / self._rough_means)

    def information(self, x: NDArray) -> NDArray:
        """Fisher's, one over the mean. A count of zero does not show that the mean is."""
        means = x if self._background is None else x + self._background
        return self._weighted(1 / np.maximum(means, min(self._least_mean, 0.5)))

    def proximal_point(self, v: NDArray, stiffness: float, near: NDArray) -> NDArray:
        offset = self.data if self._background is None else self.data + self._background
        step = self._rough_means / stiffness
        half = (v + offset - step) / 2
        return half + np.sqrt(half**2 + step * self.data) - offset

    def scatter(self, x: NDArray) -> tuple[float, float]:
        """Pearson's statistic, in which data that expect almost no light do not count."""
        means = np.maximum(x if self._background is None else x + self._background, 0)
        variances = means + self._least_mean
        shares = (means / variances) * (True if self.given is None else self.given > 0)
        return self._total((means - self.data) ** 2 / variances), float(shares.sum(dtype=float))

    def nudges(self, level: float) -> NDArray:
        return np.minimum(super().nudges(level) * np.sqrt(self.data), self.data)

    def gain(self, x: NDArray) -> NDArray:
        """The natural parameter is the logarithm of the mean."""
        return self.data / (np.maximum(x, 0) + self._least_mean)

    def deviance(self, x: NDArray) -> float:
        """With a faint light added, so that a solver's errors in the dark weigh little."""
        means, data = np.maximum(x, 0) + self._least_mean, self.data + self._least_mean
        return 2 * self._total(means - data - data * np.log(means / data))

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


class Piecewise(LeastSquares):
    """Each loss on its own slice of the data."""

    varies = True

    def __init__(self, pieces: list[tuple[slice, LeastSquares]]) -> None:
        super().__init__(np.concatenate([loss.data for _, loss in pieces]), None)
        self._pieces = pieces

    @property
    def penalties(self) -> list[tuple[slice, PlainPenalty]]:
        return [(where, term) for where, loss in self._pieces for _, term in loss.penalties]

    def freeze(self, x: NDArray) -> float:
        value = sum(loss.freeze(self._of(x, where, loss)) for where, loss in self._pieces)
        self.squared_misfit = sum(loss.squared_misfit for _, loss in self._pieces)
        self._set_weights(np.concatenate([loss.weights for _, loss in self._pieces]))  # type: ignore
        return value

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        for where, loss in self._pieces:
            flux = np.empty_like(loss.data)
            loss.gradient(self._of(x, where, loss), flux, add=False)
            out[where] = flux

    def usual_weights(self) -> NDArray:
        return np.concatenate([loss.usual_weights() for _, loss in self._pieces])  # type: ignore

    def proximal_point(self, v: NDArray, stiffness: float, near: NDArray) -> NDArray:
        z = v.copy()
        for at, loss in self._pieces:
            z[at] = loss.proximal_point(self._of(v, at, loss), stiffness, self._of(near, at, loss))
        return z

    def information(self, x: NDArray) -> NDArray:
        return np.concatenate(
            [loss.information(self._of(x, at, loss)) for at, loss in self._pieces]
        )

    def scatter(self, x: NDArray) -> tuple[float, float]:
        each = [loss.scatter(self._of(x, where, loss)) for where, loss in self._pieces]
        return sum(squares for squares, _ in each), sum(count for _, count in each)

    def deviance(self, x: NDArray) -> float:
        self.freeze(x)
        return sum(loss.deviance(self._of(x, at, loss)) * loss.at_zero for at, loss in self._pieces)

    def nudges(self, level: float) -> NDArray:
        return np.concatenate([loss.nudges(level / loss.at_zero**0.5) for _, loss in self._pieces])

    def gain(self, x: NDArray) -> NDArray:
        gains = np.ones(x.size)
        for where, loss in self._pieces:
            gains[where] = loss.gain(self._of(x, where, loss))
        return gains

    @staticmethod
    def _of(x: NDArray, where: slice, loss: LeastSquares) -> NDArray:
        return x[where] if np.iscomplexobj(loss.data) else np.ascontiguousarray(x[where].real)


def loss_term(problem: Any, dtype: np.dtype) -> LeastSquares:
    """A `Problem`'s loss, on predictions of type `dtype`."""
    data, weights, background = problem.data.ravel(), problem.weights, problem.background
    data = (data if dtype.kind == "c" else data.real).astype(dtype, copy=False)
    if weights is not None:
        real = np.finfo(dtype).dtype
        weights = weights.ravel().astype(bool if weights.dtype == bool else real, copy=False)
    if background is not None:
        background = (background if dtype.kind == "c" else background.real).astype(dtype).ravel()
    if isinstance(problem.loss, Losses):
        pieces = [
            (
                at,
                _single(
                    loss, data[at], weights[at], None if background is None else background[at]
                ),
            )
            for at, loss in problem.loss.each
        ]
        return Piecewise(pieces)
    if problem.saturation is not None:
        level = problem.data.ravel() >= problem.saturation
        return Saturated(data if background is None else data - background, weights, level)
    return _single(fixed_loss(problem), data, weights, background)


def _single(loss: Any, data: NDArray, weights: NDArray | None, background: Any) -> LeastSquares:
    if loss == "poisson":
        return Poisson(data.real.copy(), weights, None if background is None else background.real)
    data = np.ascontiguousarray(data if background is None else data - background)
    return LeastSquares(data, weights) if loss is None else Robust(data, weights, loss)


def fixed_loss(term: Any) -> Any:
    """The loss of a `Problem` or of one set of data, with an adaptive threshold set from σ."""
    loss = term.loss
    if not adapts(loss):
        return loss
    first = first_level(term)
    sigma = first if term.sigma is None else max(term.sigma, LEAST_LEVEL * first)
    return loss.with_threshold(loss.efficient_threshold * sigma)


def first_level(term: Any) -> float:
    """What stands for σ until there is a residual: a tenth of the data's spread."""
    values = term.data.ravel() if term.weights is None else term.data[term.weights > 0]
    root = 1.0 if term.weights is None else np.sqrt(term.weights[term.weights > 0], dtype=float)
    apart = root * np.abs(values - np.median(values.real))
    return 0.1 * float(np.median(apart) or apart.mean() or np.abs(values[0]) or 1.0)
