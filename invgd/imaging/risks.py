"""Trying a plan on a sample: the estimated error at any β, over each of some regions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.imaging.search import match_misfit, minimise
from invgd.imaging.trials import Trials
from invgd.objective import Problem
from invgd.solvers.beta.refit import Refit


class Search(NamedTuple):
    """Where to look for β: from `guess`, in steps of `ratio`, between two limits."""

    guess: float
    ratio: float
    lowest: float
    highest: float


class Score(NamedTuple):
    """Means over a region."""

    misfit: float  # The square of what was removed.
    fitted: float  # The variance of the noise that the fit has followed.

    def risk(self, inflation: float = 1.0) -> float:
        """The prediction's squared error plus the variance, for noise this many times as strong."""
        return self.misfit + 2 * inflation * self.fitted


class Risks:
    """Stein's estimate for a problem whose noise is like `noise`, one draw of it.

    Each region holds a weight for each datum, or is `None` for all of them alike. `at_once` says
    that `fit` may run on two threads at a time.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Refit,
        noise: NDArray,
        regions: Sequence[NDArray | None],
        at_once: bool = False,
    ) -> None:
        self.at_once = at_once
        self.trials, self.noise = Trials(problem, fit), noise
        self._regions = [
            None
            if region is None
            else np.broadcast_to(region, noise.shape).astype(np.float32).ravel()
            for region in regions
        ]
        self._scores: dict[float, list[Score]] = {}

    def score(self, beta: float, region: int = 0) -> Score:
        key = round(math.log(beta), 6)
        if key not in self._scores:
            parts = self.trials.misfit_and_fitted(beta, self.noise, self.at_once)
            self._scores[key] = [
                Score(*(self.mean(part, each) for part in parts))
                for each in range(len(self._regions))
            ]
        return self._scores[key][region]

    def nearest(self, beta: float, region: int = 0) -> Score:
        """The score of the trial nearest to β."""
        return self._scores[min(self._scores, key=lambda key: abs(key - math.log(beta)))][region]

    def best(self, search: Search, region: int = 0, inflation: float = 1.0) -> float:
        def risk(beta: float) -> float:
            return self.score(beta, region).risk(inflation)

        return minimise(risk, search.guess, search.ratio, (search.lowest, search.highest))

    def largest_as_good(self, beta: float, search: Search, inflation: float, most: float) -> float:
        """The largest β up to `most` whose risk is within its own scatter of that near `beta`."""
        weights = self._regions[0]
        count = self.noise.size if weights is None else weights.sum() ** 2 / (weights**2).sum()
        place = round(math.log(beta / search.guess, search.ratio))
        here = search.guess * search.ratio**place
        risk = self.score(here).risk(inflation)
        limit = risk + inflation * self.variance() / math.sqrt(count)
        while here < most:
            there = here * search.ratio
            if (further := self.score(there).risk(inflation)) > limit:
                here *= search.ratio ** ((limit - risk) / (further - risk))
                break
            here, risk = there, further
        return min(max(beta, here), most)

    def variance(self, region: int = 0) -> float:
        return self.mean(np.square(self.noise).ravel(), region)

    def matching_misfit(self, search: Search) -> float:
        """The β at which the weighted misfit is that of the noise."""
        target = np.sum(self.trials.weights * np.square(self.noise).ravel(), dtype=float)
        limits = search.lowest, search.highest
        return match_misfit(self.trials, float(target), search.guess, limits)

    def mean(self, values: NDArray, region: int = 0) -> float:
        if (weights := self._regions[region]) is None:
            return float(values.mean(dtype=float))
        return float(np.sum(weights * values, dtype=float) / (weights.sum(dtype=float) or 1))
