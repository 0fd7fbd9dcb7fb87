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
# Below this roughness a prior may hold the model as flat as it can be. The second is for one
# weight of several, whose scores are less exact.
_HELD, _HELD_OF_SEVERAL = 1e-3, 0.03
_AS_ROUGH = 1.1  # A prior whose output grows by less than this, as its weight falls, is idle.
_FAR = 8.0  # While the misfit gains this many times what the freedom costs, the minimum is far.


class Stage(NamedTuple):
    """What the run has shown at one β."""

    fit: Fit
    model: NDArray  # Or a sample of its entries, less their mean.
    roughness: float  # What the regularizer has left of what it penalises, as a share.
    is_exact: bool
    is_solved: bool
    bands: Any  # What `Bands.of` gives, for real data under least squares.
    sets: Any  # The variance that each set of data implies.

    @property
    def is_flat(self) -> bool:
        """With the freedom of a plane, a model that is nearly flat counts as flat."""
        return self.roughness <= (_HELD if self.fit.freedom < 4 else 1e-8)


def distance(stage: Stage, other: Stage) -> float:
    """Between two models, beside the first's spread."""
    return float(np.linalg.norm(stage.model - other.model) / (np.linalg.norm(stage.model) or 1))


class Curve:
    """Stages at β = guess·ratioᵏ, by their place k. `limits` are those of ratioᵏ."""

    def __init__(self, variance: float, ratio: float, limits: tuple[float, float]) -> None:
        self.variance = variance  # The least that the noise has.
        self.trust = 1.0  # This times the implied variance counts, if it is larger.
        self.as_good, self.rise = AS_GOOD, _RISE
        self.stages: dict[int, Stage] = {}
        self.ratio, self._is_coarse = ratio, ratio > 2  # As for one weight of several.
        self._held = _HELD_OF_SEVERAL if self._is_coarse else _HELD
        low, high = (math.log(limit, ratio) for limit in limits)
        self._lowest, self._highest = math.ceil(low - 1e-9), math.floor(high + 1e-9)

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
        return max(place for place, score in self.scores().items() if score <= self.as_good)

    def vertex(self) -> float:
        """The place of the minimum of a parabola through the best stage and its neighbours."""
        scores, best = self.scores(), self.best()
        number = (places := sorted(scores)).index(best)
        near = places[max(number - 1, 0) : number + 2]
        if len(near) < 3 or scores[best] >= min(scores[near[0]], scores[near[2]]):
            return best
        bend, slope, _ = np.polyfit(np.subtract(near, best), [scores[place] for place in near], 2)
        return best - float(slope / (2 * bend))

    def variance_at(self, place: float) -> float:
        """Of the noise, as the residuals of the stages on either side imply it."""
        places = sorted(self.stages)
        return float(np.interp(place, places, [self.stages[k].fit.variance for k in places]))

    def next_place(self) -> int | None:
        """Down until the estimate rises or the model settles; then up until it rises."""
        if not self.stages:
            return 0
        scores, best = self.scores(), self.best()
        places = sorted(scores)
        low = self.stages[places[0]]
        can_fall = places[0] > self._lowest and low.is_solved and low.fit.scatter > 0
        may_gain = low.roughness < self._held or not self.has_settled()
        if can_fall and (low.is_flat or (scores[places[0]] < self.rise and may_gain)):
            return max(places[0] - self._stride(places[:2]), self._lowest)
        if places[-1] < self._highest and scores[places[-1]] < self.rise and not self._is_at_top():
            return min(places[-1] + self._stride(places[-2:]), self._highest)
        beside = [k for k in (best + 1, best - 1) if places[0] < k < places[-1] and k not in scores]
        return beside[0] if beside and low.is_exact else None

    def _is_at_top(self) -> bool:
        """Whether a β above the highest would give the same model."""
        *others, high = (self.stages[place] for place in sorted(self.stages))
        if high.is_flat or not others or high.roughness > self._held:
            return high.is_flat
        return abs(others[-1].fit.freedom - high.fit.freedom) < _LEVELLED * high.fit.freedom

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
        is_idle = abs(self.change(low.fit, other.fit)) < self.as_good and (
            low.roughness < _AS_ROUGH * other.roughness
        )
        return change < _SETTLED or is_level or is_idle

    def _stride(self, ends: list[int]) -> int:
        """Two octaves while the minimum is plainly far, or nothing changes."""
        if len(ends) < 2 or self._is_coarse:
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
