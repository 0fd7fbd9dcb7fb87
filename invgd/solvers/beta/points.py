"""From a trial at one β to the few figures that the choice is made by."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.solvers.beta.correlation import Bands
from invgd.solvers.beta.guess import pull_of_penalties
from invgd.solvers.beta.risk import Trials
from invgd.solvers.optimality import norm

# A model is flat below this share of the regularizer's output at the start; or below the second, if
# it has no more degrees of freedom than a plane.
_FLAT, _FEW_DEGREES = (1e-8, 1e-3), 4
# Trials of more steps than this are not spent on a misfit below this share of the data's spread,
# without σ and with it.
_COSTLY, _NEGLIGIBLE = 80, (1e-2, 2e-3)
_MODEL_SAMPLE = 1 << 16


class Point(NamedTuple):
    """What a trial has shown."""

    beta: float
    misfit: float  # The sum of squares.
    freedom: float
    model: NDArray  # Or a sample of its entries, less their mean.
    is_flat: bool  # Whether the regularizer has left nothing that it penalises.
    is_exact: bool
    is_solved: bool
    is_close_enough: bool  # Whether a closer fit to the data would not repay its time.
    bands: Any  # What `Bands.of` gives, for real data under least squares.
    pull: float  # Of the regularizer on the model; zero where it is not known.
    of_outliers: float = 0.0  # The squared error at data that the misfit leaves out.


def distance(point: Point, other: Point) -> float:
    """Between two models, beside the first's spread."""
    return float(np.linalg.norm(point.model - other.model) / (np.linalg.norm(point.model) or 1))


class Assessor:
    """Turns a trial into a `Point`. `effort` gives its steps, or infinity if it failed."""

    def __init__(self, trials: Trials, start: NDArray, effort: Callable[[], float]) -> None:
        self.trials, self._effort = trials, effort
        self.inliers: Any = slice(None)
        self._roughness = self._roughness_of(start)
        problem = trials.problem
        mean = np.sum(trials.weights * trials.data) / trials.weights.sum()
        spread = np.sum(trials.weights * np.abs(trials.data - mean) ** 2, dtype=float)
        self._negligible = spread * _NEGLIGIBLE[problem.sigma is not None] ** 2
        shapes = (
            problem.data.shape,
            problem.dims if problem.operator is None else tuple(problem.operator.dimsd),
        )
        is_plain = problem.loss is None and not np.iscomplexobj(problem.data)
        self._bands = Bands(max(shapes, key=len)) if is_plain else None

    def __call__(self, beta: float) -> Point:
        trials, inliers = self.trials, self.inliers
        fit = trials.sensitivity(beta)
        misfit = np.sum(np.abs(fit.residual[inliers]) ** 2)
        x, freedom = trials.latest.ravel(), float(fit.leverage[inliers].sum())
        sample = x[:: x.size // _MODEL_SAMPLE | 1]
        return Point(
            beta,
            float(misfit),
            freedom,
            sample - sample.mean(),
            self._roughness_of(x) <= _FLAT[freedom < _FEW_DEGREES] * self._roughness,
            trials.is_exact,
            self._effort() < math.inf,
            self._effort() > _COSTLY and misfit < self._negligible,
            self._bands and self._bands.of(fit, trials.count / trials.data.size),
            0.0 if trials.problem.proximal else pull_of_penalties(trials.problem, x),
        )

    def _roughness_of(self, x: NDArray) -> float:
        problem, x = self.trials.problem, x.ravel()
        outputs = [part.output(x) for part in problem.parts]
        return sum(
            norm(np.array(each)) for each in outputs + [x - x.mean()] * bool(problem.proximal)
        )
