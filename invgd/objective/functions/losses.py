"""Losses, as functions of the predicted data: least squares, and those that reweigh it.

A loss holds the data. Its proximal step works on the residual, which keeps small ones precise.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd.linalg import backend
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import Penalty, weight_at

#: A loss, from flat data, weights and a background, of which the last two may be `None`.
MakeLoss = Callable[[NDArray, Any, Any], "LeastSquares"]


class LeastSquares:
    """½ Σ weights·|y + background − b|². Frozen at a prediction, every loss is one of these."""

    varies = False  # Whether the frozen `weights` depend on the prediction.
    is_likelihood = False  # Whether the loss itself tells how large the noise is.
    has_gain = False  # Whether it does so only up to a factor, as for counts in a camera's units.
    at_zero = 1.0  # The weight of a small residual.
    robust: Sequence[tuple[slice, "Robust"]] = ()  # The robust losses in it, and their data.

    def __init__(self, data: NDArray, weights: NDArray | None, background: Any) -> None:
        self.data = np.ascontiguousarray(data if background is None else data - background)
        self.given, self.squared_misfit = weights, math.nan
        self._set_weights(weights)

    def _set_weights(self, weights: NDArray | None) -> None:
        self.weights = self._per_real = weights
        if weights is not None and np.iscomplexobj(self.data):
            self._per_real = np.repeat(weights, 2)

    def freeze(self, y: NDArray) -> float:
        """Fix the weights at y, and return the value there."""
        self.squared_misfit = backend.squared_distance(y, self.data, self._per_real)
        return self.squared_misfit / 2

    def gradient(self, y: NDArray, out: NDArray, add: bool = False) -> None:
        """A loss comes first in its sum, so it never adds."""
        backend.difference(y, self.data, self._per_real, out)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        backend.difference(v, None, self._per_real, out)

    def curvature(self, d: NDArray) -> float:
        return backend.squared_distance(d, None, self._per_real)

    def moved(self, scale: float | None) -> None:
        """It keeps no product that a move would outdate."""

    @property
    def metric(self) -> NDArray | None:
        """W, a guess at the curvature at a good fit that does not depend on the prediction."""
        return self.given

    def prox(self, v: NDArray, step: float, near: NDArray) -> NDArray:
        """The residual z that minimises step·loss(data + z) + ½ Σ W·|z − v|², `near` this one."""
        return v / (1 + step)

    def usual_share(self, residual: NDArray) -> float:
        """Of W, the share that the frozen weight of a typical datum has."""
        return 1.0

    def information(self, y: NDArray) -> NDArray:
        """At the frozen y, each datum's weight in the posterior's precision."""
        return np.ones(self.data.size) if self.weights is None else self.weights

    def scatter(self, y: NDArray) -> tuple[float, float]:
        """At the frozen y: the sum of squares that measures the noise, and the data that it has."""
        count = self.data.size if self.weights is None else np.count_nonzero(self.weights)
        return self.squared_misfit, float(count)

    def deviance(self, y: NDArray) -> float:
        """Twice the loss, in units of a small residual's square. It freezes the loss at y."""
        return 2 * self.freeze(y) / self.at_zero

    def nudges(self, level: float) -> NDArray:
        """For each datum, a change of the size of its noise, if that is `level` at weight one."""
        root = np.sqrt(self._weighted(np.ones(self.data.size, self.data.real.dtype)))
        return np.divide(level, root, out=np.zeros_like(root), where=root > 0)

    def gain(self, y: NDArray) -> NDArray:
        """The factor on each datum's ∂y/∂b in the degrees of freedom (Efron, 2004)."""
        return np.ones(y.size, y.real.dtype)

    def shares(self, y: NDArray) -> NDArray:
        """How much each datum counts in `scatter`, and so in exact degrees of freedom."""
        return np.ones(y.size)

    def _weighted(self, values: NDArray) -> NDArray:
        return values if self.given is None else self.given * values

    def _total(self, values: NDArray) -> float:
        return float(self._weighted(values).sum(dtype=np.float64))


class Saturated(LeastSquares):
    """Least squares in which a `clipped` datum counts only while the prediction is below it."""

    def __init__(self, data: NDArray, weights: Any, background: Any, clipped: NDArray) -> None:
        super().__init__(data, np.ones(data.size, bool) if weights is None else weights, background)
        self._clipped, self._live = clipped, np.array(self.given)
        self._set_weights(self._live)

    def freeze(self, y: NDArray) -> float:
        at, full = self._clipped, np.asarray(self.given)
        self._live[at] = full[at] * (y[at] <= self.data[at])
        return super().freeze(y)

    def prox(self, v: NDArray, step: float, near: NDArray) -> NDArray:
        z = super().prox(v, step, near)
        z[self._clipped] = np.maximum(z[self._clipped], v[self._clipped])
        return z

    def nudges(self, level: float) -> NDArray:
        """A datum that is clipped has no noise."""
        sizes = super().nudges(level)
        sizes[self._clipped] = 0
        return sizes


class Robust(LeastSquares):
    """Σ weights·ρ(|y − b|): least squares whose weights fall as the residual grows."""

    varies = True

    def __init__(self, data: NDArray, weights: Any, background: Any, penalty: Penalty) -> None:
        super().__init__(data, weights, background)
        identity = pylops.Identity(data.size)
        self.term = PenaltyTerm(operator=identity, penalty=penalty, grouped=(), gains=np.ones(1))
        self.at_zero = weight_at(penalty, 0.0)

    @property
    def robust(self) -> list[tuple[slice, "Robust"]]:  # type: ignore[override]
        return [(slice(None), self)]

    def freeze(self, y: NDArray) -> float:
        residual = y - self.data
        self.squared_misfit = self._total(np.abs(residual) ** 2)
        value, self._own = self.term.weigh_output(residual)
        self._set_weights(self._weighted(self._own))
        if self.given is None:
            return value
        return self._total(self.term.penalty.value(np.abs(residual)))

    @property
    def metric(self) -> NDArray:
        return self._weighted(np.full(self.data.size, self.at_zero, self.data.real.dtype))

    def prox(self, v: NDArray, step: float, near: NDArray) -> NDArray:
        return self.term.prox(v, step / self.at_zero, near)

    def usual_share(self, residual: NDArray) -> float:
        known = residual if self.given is None else residual[self.given > 0]
        typical = np.median(np.abs(known[:: known.size // 1000 | 1]))
        return weight_at(self.term.penalty, typical) / self.at_zero

    def deviance(self, y: NDArray) -> float:
        least = float(np.mean(self.term.penalty.value(np.zeros(1))))
        return 2 * (self.freeze(y) - least * self._total(np.ones(y.size))) / self.at_zero

    def scatter(self, y: NDArray) -> tuple[float, float]:
        """An outlier counts only as far as it pulls on the fit (Huber, 1981, section 7.6)."""
        shares = self._own / self.at_zero
        count = np.sum(shares, where=True if self.given is None else self.given > 0, dtype=float)
        return self.at_zero * self._total(np.abs(shares * (y - self.data)) ** 2), float(count)


class Piecewise(LeastSquares):
    """Several sets of data end to end, each under its own loss."""

    varies = True

    def __init__(
        self, data: NDArray, weights: Any, background: Any, pieces: Sequence[tuple[slice, MakeLoss]]
    ) -> None:
        self._pieces = [
            (at, make(data[at], weights[at], None if background is None else background[at]))
            for at, make in pieces
        ]
        super().__init__(np.concatenate([loss.data for _, loss in self._pieces]), None, None)
        self.robust = [(at, each) for at, loss in self._pieces for _, each in loss.robust]

    def freeze(self, y: NDArray) -> float:
        value = sum(loss.freeze(own) for loss, own in self._split(y))
        self.squared_misfit = sum(loss.squared_misfit for _, loss in self._pieces)
        self._set_weights(np.concatenate([loss.weights for _, loss in self._pieces]))  # type: ignore[misc]
        return value

    def gradient(self, y: NDArray, out: NDArray, add: bool = False) -> None:
        for (at, _), (loss, own) in zip(self._pieces, self._split(y), strict=True):
            loss.gradient(own, flux := np.empty_like(loss.data))
            out[at] = flux

    @property
    def metric(self) -> NDArray:
        return np.concatenate([loss.metric for _, loss in self._pieces])  # type: ignore[misc]

    def prox(self, v: NDArray, step: float, near: NDArray) -> NDArray:
        pairs = zip(self._split(v), self._split(near), strict=True)
        return np.concatenate([loss.prox(own, step, close) for (loss, own), (_, close) in pairs])

    def information(self, y: NDArray) -> NDArray:
        return np.concatenate([loss.information(own) for loss, own in self._split(y)])

    def scatter(self, y: NDArray) -> tuple[float, float]:
        return tuple(np.sum([loss.scatter(own) for loss, own in self._split(y)], axis=0))

    def deviance(self, y: NDArray) -> float:
        return sum(loss.deviance(own) * loss.at_zero for loss, own in self._split(y))

    def nudges(self, level: float) -> NDArray:
        return np.concatenate([loss.nudges(level / loss.at_zero**0.5) for _, loss in self._pieces])

    def gain(self, y: NDArray) -> NDArray:
        return np.concatenate([loss.gain(own) for loss, own in self._split(y)])

    def shares(self, y: NDArray) -> NDArray:
        return np.concatenate([loss.shares(own) for loss, own in self._split(y)])

    def _split(self, y: NDArray) -> list[tuple[LeastSquares, NDArray]]:
        """A likelihood's share is real, though that of the other data be complex."""
        return [
            (loss, y[at] if np.iscomplexobj(loss.data) else np.ascontiguousarray(y[at].real))
            for at, loss in self._pieces
        ]
