"""When a run ends, and why."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import norm, spread


class Ending(NamedTuple):
    message: str
    converged: bool = False


SOLVED = Ending("the optimality fell below tol", True)
SMALL_CHANGE = Ending("the relative change fell below tol", True)
AT_PRECISION = Ending("reached the limit of the floating-point precision", True)
AT_ROUGHNESS = Ending("reached the accuracy that the Jacobian allows", True)
TOO_ROUGH = Ending("the Jacobian is too rough to lead further downhill")
AS_ASKED = Ending("took the steps asked for", True)
NOT_DOWNHILL = Ending("diverged: the direction is not finite or does not lead downhill")
DIVERGED = Ending("diverged: the objective grew without bound, so an earlier model is returned")
STILL_CHANGING = Ending("reached max_iter before the relative change fell below tol")
OUT_OF_STEPS = Ending("reached max_iter before the optimality fell below tol")
UNRESOLVED = Ending("beta is too small for double precision to tell what the regularizer decides")
BARELY_DETERMINED = Ending(
    "the fit and the objective have come to rest, but x drifts on through models that are almost "
    "as good, as the coefficients of a redundant dictionary do"
)

_SAMPLE = 1 << 16  # The entries of a model that its drift is measured on.


def allowed_distance(x: NDArray, widest: float, tol: float) -> float:
    """tol·‖x − mean(x)‖. As x flattens or vanishes, a little of its `widest` spread stands in."""
    size = norm(x)
    least = max(min(1e-2 * widest, 0.1 * size), 1e-9 * widest, 1e-10 * size)
    return tol * max(spread(x), least)


class Drift:
    """Estimates the distance to the minimiser as 3.5·‖xᵏ − xʲ‖, with j = 0.7k.

    That is about right if the error falls as k^(−2/3), and too large if it falls faster. If `count`
    steps came before, at another β, the way gone since stands for the whole window pro rata.
    """

    def __init__(self, x: NDArray, count: int = 0) -> None:
        self._stride = x.size // _SAMPLE | 1
        self._earlier = deque([(count, x[:: self._stride].copy())])
        self._first = self._count = count

    def after_step(self, x: NDArray) -> float:
        self._count = k = self._count + 1
        sample, earlier = x[:: self._stride], self._earlier
        while len(earlier) > 1 and earlier[1][0] <= k - 0.3 * (k - self._first):
            earlier.popleft()
        if k - self._first >= 1.06 * (earlier[-1][0] - self._first):
            earlier.append((k, sample.copy()))
        j, before = earlier[0]
        return 3.5 * norm(sample - before) * math.sqrt(self._stride) * max(0.3 * k / (k - j), 1)


def is_lost_in_rounding(changes: list[float], dtype: np.dtype) -> bool:
    """‖Δx‖ ≤ ε·‖x‖ in each of the last five steps."""
    return len(changes) >= 5 and max(changes[-5:]) <= np.finfo(dtype).eps


def is_out_of_reach(excess: float, count: int, most: float) -> bool:
    """excess·k > most: a distance `excess` times the allowed one, falling as 1/k, ends too late."""
    return count >= 40 and excess * count > most


def is_at_rest(values: list[float], allowed: float) -> bool:
    """max − min ≤ allowed, over the last 30 % of the values."""
    recent = values[int(0.7 * len(values)) :]
    return max(recent) - min(recent) <= allowed


def share_of(part: float, whole: float) -> float:
    return part / whole if whole else math.inf if part else 0.0
