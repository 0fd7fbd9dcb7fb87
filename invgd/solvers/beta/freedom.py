"""How closely a fit follows its own data, which is what makes its misfit flatter it.

The degrees of freedom are tr(∂Ax/∂b). Newton's method gives them exactly. Otherwise they are
eᵀ·(Ax(b + εe) − Ax(b)) / ε for random signs e (Girard, 1989; Ramani, Blu and Unser, 2008).
No small change shows that a fit follows outliers, so a robust loss is cross-validated as well.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import random_signs
from invgd.objective.losses import loss_term
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.fit import Fit, State
from invgd.solvers.run import WarmRun

_NUDGE = 0.3  # ε, in standard deviations: far above a solver's error, yet nearly linear.
_STALE = 25.0  # ε is set again once the variance has changed by this factor.
_FEWEST_STEPS = 4
_FOLDS, _ENOUGH_HELD_OUT = 5, 400


class Reading(NamedTuple):
    """What a fit makes of the data, in units of their squares. A complex datum counts twice."""

    loss: float  # Twice the loss: for least squares, χ².
    scatter: float  # The sum of squares that measures the noise,
    size: float  # and how many numbers that holds.
    freedom: float
    count: float  # Of all the data.
    held_out: float = math.nan  # The loss on data that the fit has not seen.

    @property
    def spare(self) -> float:
        if not math.isnan(self.held_out):
            return self.count
        return max(self.size - self.freedom, 1e-3 * self.size, 1e-3)

    @property
    def variance(self) -> float:
        """Of the noise, as the residual implies it."""
        return self.scatter / self.spare

    def score(self, variance: float | None) -> float:
        """The mean squared error to expect on new data, for noise of this variance if it is known."""
        if not math.isnan(self.held_out):
            return self.held_out / self.count
        cost = 2 * variance if variance else self.variance * (1 + self.size / self.spare)
        return (self.loss + cost * self.freedom) / self.count


def risk_change(before: Reading, after: Reading, variance: float | None) -> float:
    """Δχ²/s² + 2·Δdf: Stein's estimate (1981) if s² is known, or else generalised cross-validation.

    Logarithmic means make one long stride as exact as many short ones.
    """
    variance = variance or _mean(before.scatter, after.scatter) / _mean(before.spare, after.spare)
    if not math.isnan(after.held_out):
        return (after.held_out - before.held_out) / (variance or 1)
    return (after.loss - before.loss) / (variance or 1) + 2 * (after.freedom - before.freedom)


def _mean(a: float, b: float) -> float:
    return (a - b) / math.log(a / b) if min(a, b) > 0 and abs(a / b - 1) > 1e-6 else a


class Gauge:
    """Fits at any β, and measures the fit.

    `residual` is that of any model, and `sets` the places of the sets of data.
    """

    def __init__(
        self,
        fit: Fit,
        run: WarmRun,
        residual: NDArray,
        sets: Sequence[slice],
        cross_validates: bool,
    ) -> None:
        problem = fit.problem
        self.fit, self._data = fit, problem.data.ravel()
        self._dtype, self.parts = (
            np.result_type(self._data, residual),
            1 + np.iscomplexobj(self._data),
        )
        self._loss = loss_term(problem.replace(background=None), self._dtype)
        self.is_robust = bool(self._loss.penalties)
        self.sigma = None if self.is_robust else problem.sigma
        #: Of the noise in one real number, if that is known.
        self.variance = self.sigma and self.sigma**2 / self.parts
        self._draws = draws = _draws(run.linear.problem, sets)
        count, self._is_exact = draws.max() + 1, run.is_exact
        self._copies = problem.count / count
        self.unit = self.parts / self._loss.at_zero / self._copies
        signs = random_signs(self.parts * count, self._data.real.dtype, seed=100)
        self._signs = signs.view(self._data.dtype)[draws] * (draws >= 0)
        folds = min(math.ceil(_ENOUGH_HELD_OUT * _FOLDS / count), _FOLDS, count - 1)
        fold_of = np.where(draws < 0, -1, draws % _FOLDS)
        self._folds = [fold_of == k for k in range(folds) if cross_validates and self.is_robust]
        self.first = self._of_prediction(residual + self._data)

    def read(
        self, betas: Sequence[float], state: State, before: Reading, patience: int, tries: int = 2
    ) -> tuple[State, Reading]:
        """Step until the risk has changed little over `patience` steps. `before` is the state's.

        With no patience, a few steps must do.
        """
        variance, risks = max(self.variance or 0, before.variance), []
        data = [np.ma.masked_array(self._data, fold) for fold in self._folds]
        data += [] if self._is_exact else [self._nudged(variance)]

        def is_enough(state: State) -> bool:
            if not patience:
                return state.run.count >= _FEWEST_STEPS
            reading = self._reading(state)
            risks.append(risk_change(before, reading, self.variance))
            calm = max(0.1 * abs(risks[-1]), 0.03 * reading.freedom, 0.5)
            is_calm = np.ptp(risks[-patience:]) < calm or len(risks) >= 5 * patience
            return len(risks) >= patience and is_calm and state.is_solved

        state = self.fit(betas, data, state, is_enough)
        reading = self._reading(state)
        found = max(self.variance or 0, reading.variance)
        if (
            tries
            and patience
            and not (self._is_exact or found / _STALE <= variance <= found * _STALE)
        ):
            return self.read(betas, state, reading, patience, tries - 1)
        return state, reading

    def leverages(self, state: State) -> NDArray:
        """Each datum's share of the degrees of freedom."""
        if self._is_exact:
            rows = shared = state.run.influence().T
            if self._copies > 1:
                shared = np.zeros_like(rows)
                np.add.at(shared, self._draws, rows)
                shared = shared[self._draws]
            return self.parts * np.sum(rows.conj() * shared, axis=1).real
        twin, residual = state.variants[-1], state.run.residual()
        nudge = twin.problem.data.ravel() - self._data
        change = (twin.residual() - residual + nudge) * self._loss.gain(residual + self._data)
        return self.parts * np.divide(change, nudge, np.zeros_like(change), where=nudge != 0).real

    def _of_prediction(self, predicted: NDArray, freedom: float = 0.0) -> Reading:
        loss, predicted = self._loss, predicted.astype(self._dtype, copy=False)
        value, (scatter, size) = loss.deviance(predicted), loss.scatter(predicted)
        sums = value, scatter / loss.at_zero, self.parts * size
        sums += freedom, self.parts * self.fit.problem.count
        return Reading(*(each / self._copies for each in sums))

    def _reading(self, state: State) -> Reading:
        freedom = float(self.leverages(state).sum(dtype=float))
        reading = self._of_prediction(state.run.residual() + self._data, freedom)
        if not self._folds:
            return reading
        unseen, count = self._data.astype(self._dtype), sum(map(np.count_nonzero, self._folds))
        for fold, run in zip(self._folds, state.variants, strict=False):
            unseen[fold] = (run.residual() + run.problem.data.ravel())[fold]
        found, least = self._of_prediction(unseen), self._of_prediction(self._data)
        factor = self.fit.problem.count / count
        return reading._replace(
            scatter=factor * found.scatter, held_out=factor * (found.loss - least.loss)
        )

    def _nudged(self, variance: float) -> NDArray:
        """ε must stay above rounding, and must not saturate a datum."""
        data, saturation = self._data, self.fit.problem.saturation
        sizes = self._loss.nudges(_NUDGE * math.sqrt(variance))
        sizes = np.maximum(sizes, 30 * np.finfo(data.dtype).eps * np.abs(data))
        return data + self._signs * (
            sizes if saturation is None else sizes * (data + sizes < saturation)
        )


class Trial(NamedTuple):
    """A fit, and what its gauge has read."""

    gauge: Gauge
    state: State
    reading: Reading

    @property
    def betas(self) -> tuple[float, ...]:
        return self.state.run.problem.betas

    def at(self, betas: Sequence[float], patience: int = 4) -> "Trial":
        """Go on to other weights."""
        return Trial(self.gauge, *self.gauge.read(betas, self.state, self.reading, patience))


def _draws(problem: Problem, sets: Sequence[slice]) -> NDArray:
    """A number for each datum's draw of the noise, whatever the order of the data; −1 if missing.

    Data are numbered by value, and equal ones by their rows. A datum that is listed twice gets one
    number, unless different rows have equal values too, as rounded data do by chance.
    """
    data, places = problem.data.ravel(), np.arange(problem.data.size)
    is_known = places >= 0 if problem.weights is None else problem.weights.ravel() > 0
    draws, rows = np.full(data.size, -1), None

    def flatness(known: NDArray) -> float:
        return float(np.abs(data[known]).sum() / (np.linalg.norm(data[known]) or 1))

    for known in sorted((places[where][is_known[where]] for where in sets), key=flatness):
        known, is_new = known[np.argsort(data[known])], np.ones(known.size, bool)
        if (is_tied := np.diff(data[known]) == 0).any():
            probe = np.random.default_rng(0).random(math.prod(problem.dims), data.real.dtype)
            rows = predict(problem.operator, probe).real if rows is None else rows
            known = known[np.lexsort((rows[known], data[known]))]
            is_alike = np.isclose(rows[known][1:], rows[known][:-1], rtol=1e-5, atol=0)
            is_new[1:] = ~(is_tied & is_alike) | (np.mean(is_alike[is_tied]) < 0.99)
        draws[known] = draws.max() + np.cumsum(is_new)
    return draws
