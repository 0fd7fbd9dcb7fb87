"""Morozov's principle (1966): the largest β whose misfit the noise explains."""

import math
from collections.abc import Callable, Generator

import numpy as np

from invgd.objective.problem import Problem
from invgd.solvers.run import WarmRun, to_the_end

_MOST_SOLVES, _CLOSE = 40, 2e-3


def target_misfit(problem: Problem, sigma: float | None, gain: float, redundancy: float) -> float:
    """Σ weights·|noise|², and as much more as that sum varies by chance.

    `gain` is the variance of counts beside their mean, and `redundancy` the number of data that
    share their noise.
    """
    expected = problem.count * (sigma or 0) ** 2
    if problem.loss == "poisson":
        weights = 1 if problem.weights is None else problem.weights
        gain = 1 if 1 / 1.25 < gain < 1.25 else gain
        expected = gain * float(np.sum(weights * problem.data, dtype=float))
    numbers = problem.count * (1 + np.iscomplexobj(problem.data)) / max(redundancy, 1)
    return expected * (1 + 1.3 * math.sqrt(2 / numbers))


def match_misfit(
    run: WarmRun, at: Callable[[float], Problem], target: float, least: float, most: float
) -> Generator[WarmRun, None, tuple[WarmRun, bool]]:
    """The secant method on log(misfit) against log(t), for the problems `at(t)` from `least` up.

    A misfit that σ cannot explain would lead lower. Returns the last run, and whether its misfit
    has come up to the target.
    """
    weights = 1 if run.problem.weights is None else run.problem.weights.ravel()
    here, stride, below, above = math.log(least), math.log(2), None, None
    for _ in range(_MOST_SOLVES):
        run = run.continued(at(math.exp(here)))
        yield from to_the_end(run)
        misfit = float(np.sum(weights * np.abs(run.residual()) ** 2, dtype=float))
        excess = math.log(max(misfit / (target or 1), 1e-300))
        below, above = ((here, excess), above) if excess < 0 else (below, (here, excess))
        if abs(excess) < _CLOSE or below is None or (above and above[0] - below[0] < _CLOSE):
            break
        if above:
            share = min(max(below[1] / (below[1] - above[1]), 0.1), 0.9)
            here = below[0] + share * (above[0] - below[0])
        elif here + stride > math.log(most):
            return run, False
        else:
            here, stride = here + stride, 1.5 * stride
    return run, True
