"""The estimated error of a fit along β, and the walk to its minimum.

Between two β the estimate changes by Δmisfit / variance + 2·Δfreedom. With a given variance that
is Stein's estimate, and with the one that the misfit implies it is generalised cross-validation.
Taking the larger of the two allows for errors in the operator.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from invgd.solvers.beta.points import Point, distance

# Set on Hansen's test problems, with the seeds from 100 up of benchmarks/inverse_problems.py.
# Each degree of freedom counts 1 + this/(2√freedom) times. A few noisy data can fake a gain of
# several degrees, which is fatal where there are few, and harmless among thousands.
_CAUTION = 3.5
# A model that is e times as large is less likely, by twice as many variances as it has degrees of
# freedom beyond a level and a slope, up to this many.
# A false minimum explains a little more by a far larger model.
_GROWTH = 4.0
# How far the estimate must rise, in variances, to end the walk: if trials are cheap, and if not.
_RISE = 12.0, 2.0
AS_GOOD = 1.0  # Of estimates this many variances apart, the larger β is taken.
_SETTLED = 3e-3  # A change of the model over an octave of β that no longer matters.
_MOSTLY_SPARE, _CLEARLY_WORSE = 0.6, 1.08
_RESTING, _RUNAWAY = 0.15, 2.5  # The same where it rests, and how much faster it runs away.
_LEVELLED = 0.03  # The same, of the cross-validation score.
# Set on CT, MRI and inpainting. A leap ends this far above the update, or up to twice as far.
_ABOVE_UPDATE, _LONGEST_LEAP, _FEWEST_TO_LEAP = 3.0, 4, 50


class Curve:
    """Trials at β = guess·2ᵏ, of `count` data.

    Their variance is taken as `variance`, or as `trust` times the implied one if that is more.
    """

    def __init__(
        self,
        trial: Callable[[float], Point],
        count: int,
        variance: float,
        guess: float,
        limits: tuple[float, float],
    ) -> None:
        self._trial, self._count, self.variance, self._guess = trial, count, variance, guess
        self._lowest = math.ceil(math.log2(limits[0] / guess) - 1e-9)
        self._highest = math.floor(math.log2(limits[1] / guess) + 1e-9)
        self.trust = 1.0
        self.points: dict[int, Point] = {}

    def best(self) -> int:
        """Walk until the least estimate has a neighbour on each side, or is at an end."""
        if not self.points:
            self._visit(0)
        while (place := self._next()) is not None:
            self._visit(place)
        return self._least()

    def beta(self, place: int) -> float:
        """The vertex of a parabola through the estimates round this place."""
        risks = self.risks()
        if place - 1 in risks and place + 1 in risks:
            left, middle, right = (risks[place + step] for step in (-1, 0, 1))
            if middle < min(left, right) and (bend := left - 2 * middle + right):
                return self._guess * 2 ** (place + (left - right) / (2 * bend))
        return self._guess * 2.0**place

    def risks(self) -> dict[int, float]:
        """In variances, above the least."""
        places = sorted(self.points)
        changes = [self._change(self.points[a], self.points[b]) for a, b in pairwise(places)]
        risks = np.cumsum([0, *changes])
        return dict(zip(places, (risks - risks.min()).tolist(), strict=True))

    def implied_variance(self, point: Point) -> float:
        return point.misfit / self._spare(point)

    def has_settled(self, place: int) -> bool:
        """Whether a smaller β than this would give the same, or predict no better."""
        above = min((other for other in self.points if other > place), default=None)
        if above is None or self.points[place].is_flat:
            return False
        point, other, octaves = self.points[place], self.points[above], above - place
        is_interpolating = other.misfit >= 2**octaves * point.misfit
        change = distance(point, other) / octaves
        if is_interpolating and point.is_close_enough and not point.is_exact:
            return True
        if point.is_exact or not is_interpolating:
            # Between two singular values the model may rest for a while, and then move on.
            return change < _SETTLED / (10 if is_interpolating else 300)
        gain = 1 - self._score(point) / (self._score(other) or 1)
        return change < _SETTLED or abs(gain) < _LEVELLED * octaves

    def is_mostly_spare(self, place: int) -> bool:
        return self._spare(self.points[place]) > _MOSTLY_SPARE * self._count

    def shows_its_errors(self, place: int) -> bool:
        """Whether the misfit here is error in the data, and not merely detail that β has removed.

        It is if most data are spare, or if a smaller β predicts them clearly worse.
        """
        point = self.points[place]
        if self.is_mostly_spare(place):
            return True
        for lower in range(place - 1, max(place - 4, self._lowest - 1), -1):
            if lower not in self.points:
                self._visit(lower)
            other = self.points[lower]
            # A probe measures the spare data to about the square root of twice their number.
            scatter = 0 if other.is_exact else 2 * math.sqrt(2 / self._spare(other))
            ratio = self._score(other) / self._score(point)
            if not 1 <= ratio <= _CLEARLY_WORSE + 2 * scatter:
                return ratio > 1
        return False

    def noise_variance(self, place: int) -> float:
        """With few spare data the misfit holds detail too, and less of it an octave down."""
        is_biased = place - 1 in self.points and not self.is_mostly_spare(place)
        return self.implied_variance(self.points[place - is_biased])

    def resting_place(self, place: int) -> int:
        """A far larger β at which the model rests, if below it the model only runs away.

        Correlated noise looks like detail to the estimate, but not to this test of stability.
        """
        while True:
            places = sorted(other for other in self.points if other >= place)
            speeds = [
                distance(self.points[b], self.points[a]) / (b - a) for a, b in pairwise(places)
            ]
            is_slowing = len(speeds) > 1 and speeds[-1] < 0.9 * speeds[-2]
            if not is_slowing or places[-1] >= self._highest or self.points[places[-1]].is_flat:
                break
            self._visit(places[-1] + 1)
        resting = [
            (speed, other)
            for speed, other in zip(speeds, places[1:], strict=True)
            if speed < min(_RESTING, speeds[0] / _RUNAWAY)
            and 1.5 * self.points[other].freedom + 6 < self.points[place].freedom
        ]
        return min(resting)[1] if resting else place

    def _next(self) -> int | None:
        risks, best = self.risks(), self._least()
        places = sorted(risks)
        low, high = places[0], places[-1]
        rise = _RISE[not self.points[best].is_exact]
        can_fall = low > self._lowest and self.points[low].is_solved and not self.has_settled(low)
        if (
            can_fall
            and self.points[low].misfit > 0
            and (risks[low] < rise or self.points[low].is_flat)
        ):
            return max(low - max(self._stride(places[:3]), self._leap(low)), self._lowest)
        can_rise = high < self._highest and not self.points[high].is_flat
        if can_rise and risks[high] < rise and (self.points[high].is_solved or high < 8):
            return min(high + self._stride(places[:-4:-1]), self._highest)
        beside = [
            place for place in (best + 1, best - 1) if low < best < high and place not in risks
        ]
        return beside[0] if beside else None

    def _stride(self, ends: list[int]) -> int:
        """Longer while the estimate falls as fast as before, or is flat far from the guess."""
        if len(ends) < 3:
            return 1
        risks = self.risks()
        last, before = ((risks[b] - risks[a]) / abs(a - b) for a, b in pairwise(ends))
        is_far = last > 0.7 * before > 0 or self.points[ends[0]].is_flat
        if is_far:
            return 2 if abs(ends[0]) < 8 else 3
        return 2 if self.points[ends[0]].is_exact and abs(last) < 0.5 else 1

    def _leap(self, place: int) -> int:
        """The octaves that a costly trial is plainly too high, by MacKay's update of β."""
        point = self.points[place]
        if point.is_exact or point.is_flat or point.freedom < _FEWEST_TO_LEAP or not point.pull:
            return 0
        updated = self.implied_variance(point) * point.freedom / point.pull
        return min(int(math.log2(point.beta / (_ABOVE_UPDATE * updated))), _LONGEST_LEAP)

    def _least(self) -> int:
        risks = self.risks()
        return max(place for place in risks if risks[place] <= AS_GOOD)

    def _visit(self, place: int) -> None:
        self.points[place] = self._trial(self._guess * 2.0**place)

    def _change(self, low: Point, high: Point) -> float:
        gain = high.misfit - low.misfit
        ratio = math.log(max(high.misfit, 1e-300) / max(low.misfit, 1e-300))
        misfit = gain / ratio if abs(ratio) > 1e-6 else high.misfit  # The logarithmic mean.
        spares = self._spare(low), self._spare(high)
        ratio = math.log(spares[1] / spares[0])
        spare = (spares[1] - spares[0]) / ratio if abs(ratio) > 1e-6 else spares[0]
        gain += high.of_outliers - low.of_outliers
        scaled = gain / (max(self.variance, self.trust * misfit / spare) or 1)
        growth = 0.0
        if not (low.is_flat or high.is_flat):
            sizes = [float(np.linalg.norm(point.model)) or 1e-300 for point in (low, high)]
            growth = min(max(high.freedom - 2, 0), _GROWTH) * math.log(sizes[0] / sizes[1])
        return scaled + 2 * (self._cautious(high) - self._cautious(low) - growth)

    def _cautious(self, point: Point) -> float:
        freedom = self._count - self._spare(point)
        return freedom + _CAUTION * math.sqrt(max(freedom, 0) + 0.25)

    def _spare(self, point: Point) -> float:
        return max(self._count - point.freedom, 1e-3 * self._count)

    def _score(self, point: Point) -> float:
        return point.misfit / self._spare(point) ** 2
