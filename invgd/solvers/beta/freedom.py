"""How closely a fit follows its own data, which is what makes its misfit flatter it.

The degrees of freedom are tr(∂Ax/∂b). Newton's method gives them exactly. Otherwise they are
eᵀ·(Ax(b + εe) − Ax(b)) / ε for random signs e (Girard, 1989; Ramani, Blu and Unser, 2008).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, random_signs
from invgd.objective.lower import Objective
from invgd.solvers.fit import Fit, State
from invgd.solvers.loop import WarmRun

_NUDGE = 0.3  # ε, in standard deviations: far above a solver's error, yet nearly linear.
_STALE = 25.0  # ε is set again once the variance has changed by this factor.
_FEWEST_STEPS = 4
RESISTS = 0.25  # A fit that follows less of an outlier still shows them all in its residual.
_GROSS = 5.0  # A nudge does not show what an outlier of this many standard deviations does.


class Reading(NamedTuple):
    """What a fit makes of the data, in units of their squares. A complex datum counts twice."""

    loss: float  # Twice the loss: for least squares, χ².
    scatter: float  # The sum of squares that measures the noise,
    size: float  # and how many numbers that holds.
    freedom: float
    total: float  # The number of all the data.
    outliers: float = 0.0  # Under a robust loss, their part of it,
    followed: float = 0.0  # and the share of a new outlier that the fit would follow.

    def allowing_for(self, outliers: float) -> "Reading":
        """A fit that follows an outlier hides its loss, and meets it again in new data."""
        return self._replace(loss=self.loss + 2 * self.followed * outliers)

    @property
    def spare(self) -> float:
        return max(self.size - self.freedom, 1e-3 * self.size, 1e-3)

    @property
    def variance(self) -> float:
        """Of the noise, as the residual implies it."""
        return self.scatter / self.spare

    def score(self, variance: float | None) -> float:
        """The mean squared error on new data: (χ² + 2σ²·df) / m, or else m·χ² / (m − df)²."""
        cost = 2 * variance if variance else self.variance * (1 + self.size / self.spare)
        return (self.loss + cost * self.freedom) / self.total


def risk_change(before: Reading, after: Reading, variance: float | None) -> float:
    """Δχ²/s² + 2·Δdf: Stein's estimate (1981) for a known s², or else generalised cross-validation.

    Logarithmic means make one long stride as exact as many short ones.
    """
    variance = variance or _mean(before.scatter, after.scatter) / _mean(before.spare, after.spare)
    return (after.loss - before.loss) / (variance or 1) + 2 * (after.freedom - before.freedom)


def _mean(a: float, b: float) -> float:
    return (a - b) / math.log(a / b) if min(a, b) > 0 and abs(a / b - 1) > 1e-6 else a


class Gauge:
    """Measures the fits of a run's objective. `x` and `residual` are of any model."""

    def __init__(
        self, fit: Fit, run: WarmRun, x: NDArray, residual: NDArray, sigma: float | None
    ) -> None:
        self.fit, self.objective = fit, run.objective
        self._data, objective = run.objective.data, run.objective
        self._dtype = np.result_type(self._data, residual)
        self.loss = replace(objective, background=None).loss(np.empty(0, self._dtype))
        self.parts, self.is_robust = 1 + np.iscomplexobj(self._data), bool(self.loss.robust)
        self.sigma = None if self.is_robust else sigma
        #: Of the noise in one real number, if that is known.
        self.variance = self.sigma and self.sigma**2 / self.parts
        self._draws = draws = _draws(run.linear.objective)
        self._copies = objective.count / (draws.max() + 1)
        self.unit = self.parts / self.loss.at_zero / self._copies
        signs = random_signs(self.parts * (draws.max() + 1), self._data.real.dtype, seed=100)
        self._signs = signs.view(self._data.dtype)[draws] * (draws >= 0)
        self._is_robust = np.zeros(draws.size, bool)
        for where, _ in self.loss.robust:
            self._is_robust[where] = draws[where] >= 0
        self.unknowns = as_real(x).size
        self.first = self._of(residual)

    def nudged(self, variance: float) -> NDArray:
        """b + εe. ε must stay above rounding."""
        data, sizes = self._data, self.loss.nudges(_NUDGE * math.sqrt(variance))
        least = 30 * np.finfo(data.dtype).eps * np.abs(data) * (sizes > 0)
        return data + self._signs * np.maximum(sizes, least)

    def spoilt(self, residual: NDArray, variance: float) -> NDArray:
        """The data, with copies of this residual's outliers dealt to some of them."""
        level, order = self.loss.nudges(1.0) * self._is_robust, np.argsort(self._draws)
        outliers = self._outliers(residual, variance)[order]
        sizes = -outliers[outliers != 0] / level[order][outliers != 0]
        sizes = np.random.default_rng(0).permutation(sizes if self.parts == 2 else sizes.real)
        # More outliers would be harder to resist, so few are added, but enough to tell by.
        spacing = np.clip(self._draws.max() // 20, 12, 50)
        turn, place = np.divmod(self._draws, spacing)
        dealt = sizes.take(turn, mode="wrap") * (place == spacing // 2) if sizes.size else 0
        return self._data + dealt * level

    def read(self, state: State) -> Reading:
        """Its variants are the spoilt data, if any, and then the nudged ones.

        No small nudge shows that a fit follows outliers. That is measured by how much better each
        of two fits suits its own data than the other does (Efron, 2004).
        """
        residual = state.run.residual()
        reading = self._of(residual, max(float(self.leverages(state).sum(dtype=float)), 0))
        if len(state.variants) + state.run.is_exact < 2:
            return reading
        dealt, change = self._response(residual, state.variants[0])
        other = residual + change * (dealt != 0)
        crossed = self._of(other).loss + self._of(residual - dealt).loss
        favour = crossed - self._of(other - dealt).loss - reading.loss
        outliers = self._of(self._outliers(residual, reading.variance)).loss
        return reading._replace(
            outliers=outliers, followed=favour / (2 * self._of(dealt).loss or 1)
        )

    def leverages(self, state: State) -> NDArray:
        """Each datum's share of the degrees of freedom."""
        if state.run.is_exact:
            copies = np.bincount(self._draws + 1)[self._draws + 1] if self._copies > 1 else 1
            return (
                state.run.leverages() * copies * self.loss.shares(state.run.residual() + self._data)
            )
        residual = state.run.residual()
        nudge, change = self._response(residual, state.variants[-1])
        change = change * self.loss.gain(residual + self._data)
        return self.parts * np.divide(change, nudge, np.zeros_like(change), where=nudge != 0).real

    def _response(self, residual: NDArray, variant: WarmRun) -> tuple[NDArray, NDArray]:
        """The changes of the data and of their prediction."""
        nudge = variant.objective.data - self._data
        return nudge, variant.residual() - residual + nudge

    def _outliers(self, residual: NDArray, variance: float) -> NDArray:
        limits = self.loss.nudges(_GROSS * math.sqrt(self.parts * variance))
        return residual * (self._is_robust & (np.abs(residual) > limits))

    def _of(self, residual: NDArray, freedom: float = 0.0) -> Reading:
        loss, predicted = self.loss, (residual + self._data).astype(self._dtype, copy=False)
        value, (scatter, size) = loss.deviance(predicted), loss.scatter(predicted)
        count = self.objective.count
        sums = value, scatter / loss.at_zero, self.parts * size, freedom, self.parts * count
        return Reading(*(each / self._copies for each in sums))


class Trial(NamedTuple):
    """A fit, and what its gauge has read."""

    gauge: Gauge
    state: State
    reading: Reading
    spoilt: NDArray | None  # With the outliers of the last fit that resisted them.

    @property
    def betas(self) -> tuple[float, ...]:
        return self.state.run.objective.betas

    def at(self, betas: Sequence[float], patience: int = 4, tries: int = 2) -> "Trial":
        """Step at other weights until the risk has changed little over `patience` steps.

        With no patience, a few steps must do.
        """
        gauge, before, risks, losses = self.gauge, self.reading, [], []
        steps = patience * gauge.fit.patience

        def is_enough(state: State) -> bool:
            if not patience:
                return state.run.count >= _FEWEST_STEPS
            reading = gauge.read(state)
            # Until the misfit has come down to a given σ, it is judged by its own size.
            known = gauge.variance if reading.variance < (gauge.variance or 0) else None
            risks.append(risk_change(before, reading.allowing_for(before.outliers), known))
            calm = max(0.1 * abs(risks[-1]), 0.03 * reading.freedom, 0.5)
            losses.append(reading.loss)
            is_overdue = len(risks) >= 5 * steps and max(losses[-steps:]) < 1.1 * min(
                losses[-steps:]
            )
            is_calm = np.ptp(risks[-steps:]) < calm or is_overdue
            return len(risks) >= steps and is_calm and state.is_solved

        variance = max(gauge.variance or 0, before.variance)

        def data(run: WarmRun) -> list[NDArray]:
            spoilt = [] if self.spoilt is None else [self.spoilt]
            return spoilt if run.is_exact else [*spoilt, gauge.nudged(variance)]

        state = gauge.fit(gauge.objective.with_betas(betas), data, self.state, is_enough)
        reading, spoilt = gauge.read(state), self.spoilt
        if spoilt is not None and reading.followed < RESISTS:
            spoilt = gauge.spoilt(state.run.residual(), reading.variance)
        trial, found = (
            Trial(gauge, state, reading, spoilt),
            max(gauge.variance or 0, reading.variance),
        )
        is_stale = not (state.run.is_exact or found / _STALE <= variance <= found * _STALE)
        return trial.at(betas, patience, tries - 1) if is_stale and patience and tries else trial


def _draws(objective: Objective) -> NDArray:
    """A number for each datum's draw of the noise, whatever the order of the data; −1 if missing.

    Data are numbered by what their rows make of a random model. A datum that is listed twice gets
    one number, unless different rows have equal values too, as rounded data do by chance.
    """
    data, unknowns = objective.data, objective.unknowns
    sizes = map(math.prod, unknowns.dims.values() if unknowns else [objective.dims])
    model = np.concatenate([np.random.default_rng(0).random(n, data.real.dtype) for n in sizes])
    rows, draws = objective.output(model).real, np.full(data.size, -1)
    places = np.arange(data.size)
    is_known = places >= 0 if objective.weights is None else objective.weights > 0

    def flatness(known: NDArray) -> float:
        return float(np.abs(data[known]).sum() / (np.linalg.norm(data[known]) or 1))

    for known in sorted(
        (places[where][is_known[where]] for where in objective.sets.places), key=flatness
    ):
        known = known[np.lexsort((rows[known], data[known]))]
        is_tied = np.diff(data[known]) == 0
        is_copy = is_tied & np.isclose(rows[known][1:], rows[known][:-1], rtol=1e-5, atol=0)
        is_new = np.append(True, ~is_copy | (is_copy.sum() < 0.99 * is_tied.sum()))
        ranks = np.argsort(np.argsort(rows[known][is_new], kind="stable"))
        draws[known] = draws.max() + 1 + ranks[np.cumsum(is_new) - 1]
    return draws
