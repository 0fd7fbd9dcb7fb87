"""Noise levels from the residual: σ² = Σ w·|r|² / (m − df) for each set of m data.

They weigh several sets against each other, and set a robust loss's threshold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.objective.data import slices
from invgd.objective.losses import LEAST_LEVEL, first_level, fixed_loss, loss_term
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.beta.freedom import Gauge, Trial
from invgd.solvers.fit import Fit
from invgd.solvers.run import residual_of

_MOST_FITS = 30
_OUTLIER = 3.0  # In standard deviations.


@dataclass(frozen=True)
class Levelled:
    """A problem with numbers for β, and an estimate for each σ that it leaves open."""

    problem: Problem
    levels: dict[int, float] = field(default_factory=dict)  # By the numbers of the sets.

    def with_betas(self, betas: Sequence[float]) -> "Levelled":
        return replace(self, problem=self.problem.with_betas(betas))

    def whole(self) -> Problem:
        """One set of data, with the levels in its weights and threshold. A given σ stays."""
        whole = self.problem.with_levels(self.levels).as_one_term()
        sigma = None if self.levels else whole.sigma
        if sigma == 0:  # Even exact data leave the regularizer to fill what they do not see.
            sigma = 10 * LEAST_LEVEL * first_level(whole)
        return whole.replace(loss=fixed_loss(whole), sigma=sigma)

    def trial(self, fit: Fit, x: NDArray, residual: NDArray | None = None) -> Trial:
        """One that has taken no step from the flat x. A `residual` shows the size of the noise."""
        fit = replace(fit, problem=(whole := self.whole()))
        residual = residual_of(whole, predict(whole.operator, x)) if residual is None else residual
        state = fit.start(whole.betas, x)
        gauge = Gauge(fit, state.run, x, residual, slices(self.problem.sets))
        spoilt = gauge.spoilt(residual, gauge.first.variance) if gauge.is_robust else None
        return Trial(gauge, state, gauge.first, spoilt)

    def settled(
        self, fit: Fit, x: NDArray, trial: Any, following: Sequence[int] = ()
    ) -> tuple["Levelled", Trial]:
        """Fit and take the levels in turn, until they stay. `trial` is the first fit, or `None`.

        The weights of the priors in `following` keep their balance with the data.
        """
        for fits_left in reversed(range(_MOST_FITS)):
            betas = self.problem.betas
            trial = trial or self.trial(fit, x)._replace(spoilt=None).at(betas, patience=8)
            found, run = self.found(trial), trial.state.run
            if not fits_left or found.change_from(self) < (1e-3 if run.is_exact else 0.02):
                break
            factor = found.pull(run.residual()) / (self.pull(run.residual()) or 1) or 1
            self = found.with_betas([w * factor ** (k in following) for k, w in enumerate(betas)])
            x, trial = run.model().flatten(), None
        return self, trial

    def found(self, trial: Trial) -> "Levelled":
        """With the levels that this fit shows."""
        return replace(self, levels={k: self.level(k, trial) or s for k, s in self.levels.items()})

    def change_from(self, other: "Levelled") -> float:
        """The largest relative one among the levels."""
        return max((abs(math.log(s / other.levels[k])) for k, s in self.levels.items()), default=0)

    def level(self, number: int, trial: Trial) -> float | None:
        """Of one set; `None` if the fit leaves none of its data spare."""
        term, where = self.problem.sets[number], slices(self.problem.sets)[number]
        weights = np.ones(term.data.size) if term.weights is None else term.weights.ravel()
        squares = (weights * np.abs(trial.state.run.residual()[where]) ** 2.0)[weights > 0]
        freedom = trial.gauge.leverages(trial.state)[where].sum(dtype=float) / trial.gauge.parts
        if squares.size - freedom < 0.5:
            return None
        # The variance of the least one, two, … of them.
        squares, spare = np.sort(squares), np.arange(1, squares.size + 1) - freedom
        variances = np.cumsum(squares, dtype=float) / spare.clip(0.5)
        # A robust loss takes half of the spare data, and then all that are no outliers to those.
        is_last = (squares[1:] > _OUTLIER**2 * variances[:-1]) & (spare[:-1] >= spare[-1] / 2)
        variance = variances[np.argmax(is_last) if term.loss and is_last.any() else -1]
        return max(float(variance) ** 0.5, LEAST_LEVEL * first_level(term))

    def pull(self, residual: NDArray) -> float:
        """Σ W·|r|², with the weights that the loss has at this residual."""
        predicted = residual + self.problem.data.ravel()
        loss = loss_term(self.whole().replace(background=None), predicted.dtype)
        loss.freeze(predicted)
        return float(np.sum(loss.information(predicted) * np.abs(residual) ** 2, dtype=float))

    @property
    def unit(self) -> float:
        """Of a score. Without it, levels that follow the residual would score all priors alike."""
        terms, count = self.problem.terms, self.problem.count
        return math.prod(s ** (2 * terms[k].count / count) for k, s in self.levels.items() if terms)

    def figures(self, trial: Trial, trusts_sigma: bool = True) -> dict[str, float | None]:
        """Of a fit, for its `Result`."""
        gauge, reading = trial.gauge, trial.reading.allowing_for(trial.reading.outliers)
        score = gauge.parts * reading.score(gauge.variance if trusts_sigma else None) * self.unit
        figures: dict[str, float | None] = {"freedom": reading.freedom, "score": score}
        is_shown = self.problem.sigma is None or not (trusts_sigma or self.problem.terms)
        if is_shown and self.problem.loss != "poisson" and not self.levels:
            figures["sigma"] = self.level(0, trial)
        return figures

    def measured(self, fit: Fit, x: NDArray) -> Trial:
        """At the flat solution x."""
        return self.trial(fit, x).at(self.problem.betas, patience=12)
