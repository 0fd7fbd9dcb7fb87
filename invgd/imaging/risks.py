"""Trying a plan on a sample: Stein's estimate of the error at any β, and the β that it favours.

With one draw n of the noise, the error of the fit f to data y is estimated as

    ‖f(y) − y‖² + 2·nᵀ(f(y + εn) − f(y)) / ε − ‖n‖²

(Stein, 1981; Ramani, Blu and Unser, 2008). Unlike the estimate of `solve`, it takes noise of any
spectrum, and can be summed over a part of the data.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from invgd import _checks as check
from invgd._kernels.threads import side_by_side
from invgd.objective import Problem

#: Solves a problem, perhaps from the solution for a nearby β, and returns the model.
Refit = Callable[[Problem, NDArray | None], NDArray]

_NUDGE = 0.1  # ε: far above a solver's error, yet nearly linear.
_LARGE_NUDGE = 0.3  # For solves that meet a bound, which err more.


class Search(NamedTuple):
    """Where to look for β: from `guess`, in steps of `ratio`, between two limits."""

    guess: float
    ratio: float
    lowest: float
    highest: float

    @classmethod
    def wide(cls, guess: float) -> "Search":
        """For a prior that we know nothing of."""
        return cls(guess, 2.0, 1e-8 * guess, 1e6 * guess)


class Score(NamedTuple):
    """Means over a region."""

    misfit: float  # The square of what was removed.
    fitted: float  # The variance of the noise that the fit has followed.

    def risk(self, margin: float = 1.0) -> float:
        """The prediction's squared error plus the variance, for noise this many times as strong."""
        return self.misfit + 2 * margin * self.fitted


class Risks:
    """For a problem whose noise is like `noise`. Each solve goes on from the last of its kind.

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
        self.problem, self.noise, self._fit, self._at_once = problem, noise, fit, at_once
        self._regions = [
            None if each is None else np.broadcast_to(each, noise.shape).ravel() for each in regions
        ]
        self._nudge = _NUDGE if problem.bounds is None else _LARGE_NUDGE
        self._nudged = (problem.data + self._nudge * noise).astype(problem.data.dtype)
        if problem.saturation is not None:  # A nudge must not saturate a datum.
            below = np.nextafter(problem.data.dtype.type(problem.saturation), -np.inf)
            np.minimum(self._nudged, below, out=self._nudged, where=problem.data <= below)
        #: The latest solutions, for the data and for the nudged data.
        self.models: list[NDArray | None] = [None, None]
        self._scores: dict[float, list[Score]] = {}

    def best(self, search: Search, region: int = 0, margin: float = 1.0) -> float:
        """Walk downhill on the lattice guess·ratioᵏ, then take the vertex of a parabola."""
        guess, ratio, *limits = search
        lowest, highest = (round(math.log(limit / guess, ratio), 6) for limit in limits)

        def at(k: int) -> float:
            is_allowed = lowest <= k <= highest
            return self._score(guess * ratio**k)[region].risk(margin) if is_allowed else math.inf

        best = 0
        for way in (-1, 1):
            begin = best
            # Far from the guess, double strides are tried first.
            while True:
                if abs(best - begin) >= 2 and at(best) > at(best + 2 * way):
                    best += 2 * way
                elif at(best) > at(best + way):
                    best += way
                else:
                    break
        left, middle, right = at(best - 1), at(best), at(best + 1)
        bend = left - 2 * middle + right
        return guess * ratio ** (
            best + (left - right) / (2 * bend) if 0 < bend < math.inf else best
        )

    def nearest(self, beta: float, region: int = 0) -> Score:
        """The score of the trial nearest to β."""
        return self._scores[min(self._scores, key=lambda key: abs(key - math.log(beta)))][region]

    def variance(self, region: int = 0) -> float:
        return self.mean(np.square(self.noise).ravel(), region)

    def matching_misfit(self, search: Search) -> float:
        """The β at which the weighted misfit is that of the noise."""
        weights = 1 if self.problem.weights is None else self.problem.weights
        target = float(np.sum(weights * np.square(self.noise), dtype=float))

        @functools.cache
        def excess(log_beta: float) -> float:
            residual = self._predicted(math.exp(log_beta), 0) - self.problem.data.ravel()
            misfit = np.sum(np.ravel(weights) * np.square(residual), dtype=float)
            return math.log(max(misfit / (target or 1), 1e-300))

        lowest, highest = math.log(search.lowest), math.log(search.highest)
        here = math.log(search.guess)
        stride = math.copysign(math.log(2), -excess(here))
        while (there := min(max(here + stride, lowest), highest)) != here:
            if excess(there) * stride >= 0:
                return math.exp(brentq(excess, here, there, xtol=2e-3))
            here, stride = there, 1.5 * stride
        side = "below" if stride > 0 else "above"
        check.warn(f"the misfit stays {side} the noise level for every beta tried; check sigma")
        return math.exp(here)

    def mean(self, values: NDArray, region: int = 0) -> float:
        if (where := self._regions[region]) is None:
            return float(values.mean(dtype=float))
        return float(values.sum(dtype=float, where=where) / (np.count_nonzero(where) or 1))

    def _score(self, beta: float) -> list[Score]:
        if (key := round(math.log(beta), 6)) not in self._scores:
            solves = (lambda: self._predicted(beta, 0)), (lambda: self._predicted(beta, 1))
            plain, nudged = side_by_side(*solves) if self._at_once else [f() for f in solves]
            misfit = np.square(plain - self.problem.data.ravel())
            fitted = (nudged - plain) * self.noise.ravel() / self._nudge
            self._scores[key] = [
                Score(self.mean(misfit, each), self.mean(fitted, each))
                for each in range(len(self._regions))
            ]
        return self._scores[key]

    def _predicted(self, beta: float, is_nudged: int) -> NDArray:
        data = self._nudged if is_nudged else self.problem.data
        x = self._fit(self.problem.replace(beta=beta, data=data), self.models[is_nudged])
        self.models[is_nudged], operator = x, self.problem.operator
        return x.ravel() if operator is None else operator @ x.ravel()
