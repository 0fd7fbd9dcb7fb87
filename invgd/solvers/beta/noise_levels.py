"""Noise levels from the residual: σ² = Σ w·|r|² / (m − df) for each set of m data.

They weigh several sets against each other, and set a robust loss's threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.objective.data import LEAST_LEVEL
from invgd.objective.lower import Objective
from invgd.solvers.beta.freedom import Gauge, Trial
from invgd.solvers.fit import Fit, State

_MOST_FITS = 30
_OUTLIER = 3.0  # In standard deviations.


@dataclass(frozen=True)
class Levelled:
    """An objective in which the σ of the sets whose numbers are `open` are only estimates."""

    objective: Objective
    open: Sequence[int] = ()

    @property
    def levels(self) -> dict[int, float]:
        return {k: self.objective.sets.each[k].sigma for k in self.open}

    def with_levels(self, levels: dict[int, float]) -> "Levelled":
        sets = self.objective.sets.with_levels(levels)
        return Levelled(self.objective.with_sets(sets), list(levels)) if levels else self

    def with_betas(self, betas: Sequence[float]) -> "Levelled":
        return replace(self, objective=self.objective.with_betas(betas))

    def trial(self, fit: Fit, x: NDArray, residual: NDArray | None = None) -> Trial:
        """One that has taken no step from x. A `residual` shows the size of the noise."""
        objective, whole = self.objective, self.objective.sets.whole
        sigma = None if self.open else whole.sigma
        if sigma == 0:  # Even exact data leave the regularizer to fill what they do not see.
            sigma = 10 * LEAST_LEVEL * whole.first_level
        residual = objective.residual(objective.output(x)) if residual is None else residual
        run = fit.begin(objective, x.copy())
        gauge = Gauge(fit, run, x, residual, sigma)
        spoilt = gauge.spoilt(residual, gauge.first.variance) if gauge.is_robust else None
        return Trial(gauge, State(run), gauge.first, spoilt)

    def settled(
        self, fit: Fit, x: NDArray, trial: Any, following: Sequence[int] = ()
    ) -> tuple["Levelled", Trial]:
        """Fit and take the levels in turn, until they stay. `trial` is the first fit, or `None`.

        The weights of the priors in `following` keep their balance with the data.
        """
        for fits_left in reversed(range(_MOST_FITS)):
            betas = self.objective.betas
            trial = trial or self.trial(fit, x)._replace(spoilt=None).at(betas, patience=8)
            run, shown = trial.state.run, self.shown(trial) if self.open else []
            found = self.with_levels({k: shown[k] or level for k, level in self.levels.items()})
            if not fits_left or found.change_from(self) < (1e-3 if run.is_exact else 0.02):
                break
            factor = found.pull(run.residual()) / (self.pull(run.residual()) or 1) or 1
            self = found.with_betas([w * factor ** (k in following) for k, w in enumerate(betas)])
            x, trial = run.model().copy(), None
        return self, trial

    def change_from(self, other: "Levelled") -> float:
        """The largest relative one among the levels."""
        return max((abs(math.log(s / other.levels[k])) for k, s in self.levels.items()), default=0)

    def shown(self, trial: Trial) -> list[float | None]:
        """The level of each set in this fit; `None` if it leaves none of the set's data spare."""
        sets, gauge = self.objective.sets, trial.gauge
        residual, leverages = trial.state.run.residual(), gauge.leverages(trial.state) / gauge.parts
        pairs = zip(sets.each, sets.places, strict=True)
        return [_level(one, residual[at], leverages[at].sum(dtype=float)) for one, at in pairs]

    def pull(self, residual: NDArray) -> float:
        """Σ W·|r|², with the weights that the loss has at this residual."""
        predicted = residual + self.objective.data
        loss = replace(self.objective, background=None).frozen_loss(predicted)[0]
        return float(np.sum(loss.information(predicted) * np.abs(residual) ** 2, dtype=float))

    @property
    def unit(self) -> float:
        """Of a score. Without it, levels that follow the residual would score all priors alike."""
        sets = self.objective.sets
        powers = (s ** (2 * sets.each[k].count / sets.count) for k, s in self.levels.items())
        return math.prod(powers) if sets.are_listed else 1.0

    def figures(self, trial: Trial, trusts_sigma: bool = True) -> dict[str, float | None]:
        """Of a fit, for its `Result`."""
        gauge, reading = trial.gauge, trial.reading.allowing_for(trial.reading.outliers)
        score = gauge.parts * reading.score(gauge.variance if trusts_sigma else None) * self.unit
        figures: dict[str, float | None] = {"freedom": reading.freedom, "score": score}
        sets = self.objective.sets
        is_shown = sets.sigma is None or not (trusts_sigma or sets.are_listed or self.open)
        if is_shown and not sets.whole.is_likelihood:
            figures["sigma"] = self.shown(trial)[0]
        return figures

    def measured(self, fit: Fit, x: NDArray) -> Trial:
        """At the solution x."""
        return self.trial(fit, x).at(self.objective.betas, patience=12)


def _level(data: Any, residual: NDArray, freedom: float) -> float | None:
    weights = np.ones(residual.size) if data.weights is None else data.weights.ravel()
    squares = np.sort((weights * np.abs(residual) ** 2.0)[weights > 0])
    if squares.size - freedom < 0.5:
        return None
    # The variance of the least one, two, … of them.
    spare = np.arange(1, squares.size + 1) - freedom
    variances = np.cumsum(squares, dtype=float) / spare.clip(0.5)
    # A robust loss takes half of the spare data, and then all that are no outliers to those.
    is_last = (squares[1:] > _OUTLIER**2 * variances[:-1]) & (spare[:-1] >= spare[-1] / 2)
    variance = variances[np.argmax(is_last) if data.is_robust and is_last.any() else -1]
    return max(float(variance) ** 0.5, LEAST_LEVEL * data.first_level)
