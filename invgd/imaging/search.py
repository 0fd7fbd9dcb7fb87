"""Searches along the logarithm of β: for the minimum of a score, and for a given misfit."""

import functools
import math
from collections.abc import Callable, Sequence

from invgd import _checks as check
from invgd.imaging.trials import Trials


def minimise(
    score: Callable[[float], float], guess: float, ratio: float, limits: Sequence[float]
) -> float:
    """Walk downhill on the lattice guess·ratioᵏ, then take the vertex of a parabola."""
    lowest, highest = (math.log(limit / guess, ratio) for limit in limits)

    @functools.cache
    def at(k: int) -> float:
        return score(guess * ratio**k)

    best = 0
    while at(best) == math.inf and best + 1 <= highest:
        best += 1
    for way in (-1, 1):
        gone = 0
        while lowest <= best + way <= highest:
            # Far from the guess, try double strides first.
            far = best + 2 * way
            if gone >= 2 and lowest <= far <= highest and at(best) > at(far):
                best = far
            elif at(best) > at(best + way):
                best += way
            else:
                break
            gone += 1
    if not lowest + 1 <= best <= highest - 1:
        return guess * ratio**best
    left, middle, right = at(best - 1), at(best), at(best + 1)
    bend = left - 2 * middle + right
    return guess * ratio ** (best + (left - right) / (2 * bend) if 0 < bend < math.inf else best)


def match_misfit(trials: Trials, target: float, guess: float, limits: Sequence[float]) -> float:
    """Morozov's principle: the root of log(misfit / target), which rises with log β."""
    from scipy.optimize import brentq

    @functools.cache
    def excess(log_beta: float) -> float:
        gap = math.log(max(trials.squared_misfit(math.exp(log_beta)) / (target or 1), 1e-300))
        return 0.0 if abs(gap) < 2e-3 else gap

    here = math.log(guess)
    way = -1 if excess(here) > 0 else 1
    end, stride = math.log(limits[way > 0]), math.log(2)
    while here != end:
        there = here + way * stride if stride < abs(end - here) else end
        if excess(here) * excess(there) <= 0:
            return math.exp(brentq(excess, here, there, xtol=2e-3))
        here, stride = there, 1.5 * stride
    side = "above" if way < 0 else "below"
    check.warn(f"the misfit stays {side} the noise level for every beta tried; check sigma")
    return math.exp(end)
