"""The estimated error of a fit along β, and where to look next.

From one β to the next the estimate changes by Δmisfit / variance + 2·Δfreedom. With a given
variance that is Stein's estimate (1981). With the one that the residual implies it is generalised
cross-validation (Golub, Heath and Wahba, 1979).
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.solvers.beta.twin import Fit

# The freedom counts this many times its square root more. A few noisy data can fake a gain of
# several degrees, which is fatal where there are few, and harmless among thousands.
_CAUTION = 3.5
_RISE = 8.0  # How far the estimate must rise, in variances, to end the walk.
AS_GOOD = 1.0  # Of estimates this many variances apart, the larger β is taken.
_SETTLED = 3e-3  # A change of the model, over an octave, that no longer matters.
_LEVELLED = 0.03  # The same, of the cross-validation score.
_FAR = 8.0  # While the misfit gains this many times what the freedom costs, the minimum is far.


class Stage(NamedTuple):
    """What the run has shown at one β."""

    fit: Fit
    model: NDArray  # Or a sample of its entries, less their mean.
    is_flat: bool  # Whether the regularizer has left nothing that it penalises.
    is_exact: bool
    is_solved: bool
    bands: Any  # What `Bands.of` gives, for real data under least squares.
    sets: Any  # The variance that each set of data implies.


def distance(stage: Stage, other: Stage) -> float:
    """Between two models, beside the first's spread."""
    return float(np.linalg.norm(stage.model - other.model) / (np.linalg.norm(stage.model) or 1))


class Curve:
    """Stages at β = guess·2ᵏ, by their place k between two `ends`."""

    def __init__(self, variance: float, ends: tuple[int, int]) -> None:
        self.variance = variance  # The least that the noise has.
        self.trust = 1.0  # This times the implied variance counts, if it is larger.
        self.stages: dict[int, Stage] = {}
        self._lowest, self._highest = ends

    def change(self, before: Fit, after: Fit) -> float:
        """Of the estimate, in variances."""
        implied = _mean(before.scatter, after.scatter) / _mean(before.spare, after.spare)
        variance = max(self.variance, self.trust * implied) or 1
        return (after.misfit - before.misfit) / variance + 2 * (
            _cautious(after) - _cautious(before)
        )

    def scores(self) -> dict[int, float]:
        """In variances, above the least."""
        places = sorted(self.stages)
        changes = [self.change(self.stages[a].fit, self.stages[b].fit) for a, b in pairwise(places)]
        scores = np.cumsum([0, *changes])
        return dict(zip(places, (scores - scores.min()).tolist(), strict=True))

    def best(self) -> int:
        return max(place for place, score in self.scores().items() if score <= AS_GOOD)

    def vertex(self) -> float:
        """The place of the minimum of a parabola through the best stage and its neighbours."""
        scores, best = self.scores(), self.best()
        number = (places := sorted(scores)).index(best)
        near = places[max(number - 1, 0) : number + 2]
        if len(near) < 3 or scores[best] >= min(scores[near[0]], scores[near[2]]):
            return best
        bend, slope, _ = np.polyfit(np.subtract(near, best), [scores[place] for place in near], 2)
        return best - float(slope / (2 * bend))

    def next_place(self) -> int | None:
        """Down until the estimate rises or the model settles; then up until it rises."""
        if not self.stages:
            return 0
        scores, best = self.scores(), self.best()
        places = sorted(scores)
        low, high = self.stages[places[0]], self.stages[places[-1]]
        can_fall = places[0] > self._lowest and low.is_solved and low.fit.scatter > 0
        if can_fall and (low.is_flat or (scores[places[0]] < _RISE and not self.has_settled())):
            return max(places[0] - self._stride(places[:2]), self._lowest)
        if places[-1] < self._highest and not high.is_flat and scores[places[-1]] < _RISE:
            return min(places[-1] + self._stride(places[-2:]), self._highest)
        beside = [k for k in (best + 1, best - 1) if places[0] < k < places[-1] and k not in scores]
        return beside[0] if beside and low.is_exact else None

    def has_settled(self) -> bool:
        """Whether a β below the lowest would give the same model, or predict no better."""
        if len(self.stages) < 2:
            return False
        lowest, above = sorted(self.stages)[:2]
        low, other, octaves = self.stages[lowest], self.stages[above], above - lowest
        change = distance(low, other) / octaves
        is_interpolating = other.fit.scatter >= 2**octaves * low.fit.scatter
        if low.is_exact:  # Between two singular values the model may rest, and then move on.
            return change < _SETTLED / (10 if is_interpolating else 300)
        gain = 1 - (low.fit.variance / low.fit.spare) / (other.fit.variance / other.fit.spare or 1)
        is_level = is_interpolating and abs(gain) < _LEVELLED * octaves
        return change < _SETTLED or is_level

    def _stride(self, ends: list[int]) -> int:
        """Two octaves while the minimum is plainly far, or nothing changes."""
        if len(ends) < 2:
            return 1
        low, high = (self.stages[place] for place in ends)
        if low.is_flat or abs(self.change(low.fit, high.fit)) < AS_GOOD / 2:
            return 2 + (abs(ends[0]) > 8)
        cost = 2 * (_cautious(low.fit) - _cautious(high.fit))
        is_far = self.change(low.fit, high.fit) > _FAR * cost or low.fit.scatter < (
            high.fit.scatter / 3 ** (ends[1] - ends[0])
        )
        return 2 if is_far or ends[0] > 2 else 1


def _cautious(fit: Fit) -> float:
    freedom = fit.size - fit.spare
    return freedom + _CAUTION * math.sqrt(max(freedom, 0) + 0.25)


def _mean(a: float, b: float) -> float:
    """The logarithmic mean, which makes a long stride as exact as many short ones."""
    ratio = math.log(max(a, 1e-300) / max(b, 1e-300))
    return (a - b) / ratio if abs(ratio) > 1e-6 else a
