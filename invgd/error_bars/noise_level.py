"""The variance s² of a real datum of weight one, in the units of the loss."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from invgd.objective.functions.losses import LeastSquares
from invgd.objective.lower import Objective

_BEYOND_CHANCE = 1.5


@dataclass(frozen=True)
class NoiseLevel:
    expected: float | None  # If it is known.
    may_be_higher: bool  # Whether `solve` would have allowed for a misfit that it cannot explain.
    scatter: float  # The residual's sum of squares,
    numbers: float  # and how many real numbers that holds.

    @classmethod
    def of(
        cls, objective: Objective, loss: LeastSquares, predicted: NDArray, is_automatic: bool
    ) -> "NoiseLevel":
        parts, whole = 1 + np.iscomplexobj(objective.data), objective.sets.whole
        sigma = 1.0 if whole.is_likelihood else whole.sigma
        is_known = sigma is not None and not whole.is_robust
        scatter, size = loss.scatter(predicted)
        return cls(sigma**2 / parts if is_known else None, is_automatic, scatter, parts * size)

    def variance(self, freedom: float) -> float:
        spare = self.numbers - freedom
        if self.expected is None:
            if spare < 0.5:
                raise ValueError("the fit passes through the data, and shows no noise: give sigma")
            return self.scatter / spare
        implied = self.scatter / max(spare, self.numbers / 2)
        is_higher = self.may_be_higher and implied > _BEYOND_CHANCE * self.expected
        return implied if is_higher else self.expected

    def evidence(self, freedom: float) -> float:
        """The degrees of freedom of that estimate."""
        return self.numbers - freedom if self.expected is None else np.inf
