"""How closely a fit follows its own data, which is what makes the misfit flatter it.

A twin of the run solves for data nudged by random signs. Their overlap with the change of the fit
is the trace of its derivative, the degrees of freedom (Girard, 1989; Ramani, Blu and Unser, 2008).
That holds for any operator, regularizer, bounds and solver.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real, dot, random_signs
from invgd.objective.losses import Losses, loss_term
from invgd.objective.problem import Problem
from invgd.solvers.run import WarmRun

_NUDGE = 0.3  # In standard deviations: far above a solver's error, yet nearly linear.
_SEED = 100  # Not that of the preconditioner's probes.
_OUTLIER = 3.0  # In standard deviations.


class Fit(NamedTuple):
    """What a run makes of the data, in the units of the loss."""

    misfit: float  # Twice the loss.
    scatter: float  # The sum of squares that measures the noise. For least squares, the misfit.
    size: float  # The number of data in that sum.
    freedom: float = 0.0

    @property
    def spare(self) -> float:
        return max(self.size - self.freedom, 1e-3 * self.size, 1e-3)

    @property
    def variance(self) -> float:
        """Of the noise, as the residual implies it."""
        return self.scatter / self.spare


class Sensitivity(NamedTuple):
    """With each datum divided by the size of its noise, `responses` are the fit's to `probes`.

    Summed over the rows, the product of the two is each datum's leverage.
    """

    residual: NDArray
    probes: NDArray
    responses: NDArray


class Twin:
    """It also measures a run that knows its exact sensitivity, and so needs no twin."""

    variance = 0.0  # Of the noise that the nudge is for.
    run: Any = None
    follows: Any = None  # The problem whose data it has nudged.

    def __init__(self, problem: Problem, residual: NDArray) -> None:
        data = problem.data.ravel()
        self._problem, self._data, self._dtype = problem, data, np.result_type(residual, data)
        self._loss = loss_term(problem.replace(background=None), self._dtype)
        weights = self._loss.usual_weights()
        self._root = np.sqrt(1 if weights is None else weights, dtype=data.real.dtype)
        self._is_count = np.zeros(data.size, bool)
        is_mixed = isinstance(problem.loss, Losses)
        for where, each in problem.loss.each if is_mixed else [(slice(None), problem.loss)]:
            self._is_count[where] = each == "poisson"
        signs = random_signs(as_real(data).size, data.real.dtype, seed=_SEED).view(data.dtype)
        self._signs = signs * 0.5**0.5 if np.iscomplexobj(data) else signs
        self._planted = np.zeros(0, int)

    def fit_of(self, residual: NDArray) -> Fit:
        """With no degrees of freedom."""
        predicted = (residual + self._data).astype(self._dtype, copy=False)
        return Fit(2 * self._loss.freeze(predicted), *self._loss.scatter(predicted))

    def aim(self, variance: float, residual: NDArray) -> None:
        """Draw the nudge, for noise of this variance. Outliers are taken from `residual`."""
        self._shrinking = min((variance / (self.variance or np.inf)) ** 0.5, 1.0)
        self.variance, self.follows = variance, None
        data, root, level = self._data, self._root, variance**0.5
        size = data.real.dtype.type(_NUDGE * level)
        sizes = np.divide(size, root, out=np.zeros_like(data.real), where=root > 0)
        sizes = np.maximum(sizes, 30 * np.finfo(data.dtype).eps * np.abs(data)) * (root > 0)
        if self._is_count.any():
            counts = data.real.clip(0)
            of_counts = np.minimum(size * np.sqrt(counts), counts) * (root > 0)
            sizes = np.where(self._is_count, of_counts, sizes)
        if self._problem.saturation is not None:  # A nudge must not change what is saturated.
            sizes *= data + sizes < self._problem.saturation
        self._nudge = sizes * self._signs
        if self._problem.is_robust:
            self._plant(np.where(np.abs(residual) * root > _OUTLIER * level, -residual, 0))
            sizes[self._planted] = 0
        self._inverse_sizes = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def follow(self, run: WarmRun) -> None:
        """Take on the run's β and Jacobian, and a new nudge."""
        if (problem := run.linear.problem) is self.follows:
            return
        data = (self._data + self._nudge).astype(problem.data.dtype).reshape(problem.data.shape)
        self.run = (self.run or run.linear).continued(problem.replace(data=data))
        if self.follows is None:  # What is left of a larger nudge would swamp the new one.
            self.run.draw_near(run.linear, self._shrinking)
        self.follows = problem

    def measure(self, run: WarmRun, influence: NDArray | None) -> tuple[Fit, Sensitivity]:
        """By the run's exact `influence`, or else by the twin."""
        residual = run.residual()
        fit = self.fit_of(residual)
        if influence is not None:
            probes = responses = influence
        else:
            change = self.run.residual() - residual + self._nudge
            response = change * self._inverse_sizes
            if self._is_count.any():  # The loss's natural parameter is the logarithm of the mean.
                counts, means = self._data.real, (residual + self._data).real
                is_lit = self._is_count & (counts > 0)
                response[is_lit] *= counts[is_lit] / np.maximum(means, 1e-2 * counts)[is_lit]
            response = response if np.iscomplexobj(self._signs) else response.real
            probes, responses = self._signs[None], response.astype(self._signs.dtype)[None]
            fit = fit._replace(misfit=fit.misfit + 2 * self._cost_of_outliers(residual, change))
        freedom = dot(*(np.ascontiguousarray(each).ravel() for each in (probes, responses)))
        return fit._replace(freedom=freedom), Sensitivity(self._root * residual, probes, responses)

    def _plant(self, outliers: NDArray) -> None:
        """A small nudge cannot show that a fit keeps outliers, so copy some to other places."""
        places = np.random.default_rng(0).permutation(outliers.size)
        count = int(_NUDGE**2 * outliers.size)
        sources, targets = places[:count], places[-count:]
        is_planted = (outliers[sources] != 0) & (self._nudge[targets] != 0)
        self._planted = targets[is_planted]
        self._nudge[self._planted] = outliers[sources[is_planted]]

    def _cost_of_outliers(self, residual: NDArray, change: NDArray) -> float:
        """How much better each fit suits its own data than the other's does (Efron, 2004)."""
        if not self._planted.size:
            return 0.0
        moved, nudge = np.zeros((2, residual.size), residual.dtype)
        moved[self._planted], nudge[self._planted] = (
            change[self._planted],
            self._nudge[self._planted],
        )
        crossed = self.fit_of(residual - nudge).misfit + self.fit_of(residual + moved).misfit
        own = self.fit_of(residual).misfit + self.fit_of(residual + moved - nudge).misfit
        return (crossed - own) / 2 / _NUDGE**2
