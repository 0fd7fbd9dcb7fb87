"""A problem frozen at its solution, which makes its posterior a Gaussian."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.lower import Objective


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The precision is (JᴴWJ + Σ Dᴴ diag(w) D) / s², for the variance s² of a real datum."""

    objective: Objective
    x: NDArray  # Flat, in double precision.
    jacobian: Any
    weights: NDArray  # W.
    is_complex: bool  # Whether J's output is.
    terms: list[PenaltyTerm]  # Those of the regularizer, which hold D.


class Inverter(Protocol):
    """Algebra with H = JᴴWJ + Σ Dᴴ diag(w) D."""

    count: float  # The number of samples that the variances rest on.

    def set_priors(self, weights: list[NDArray]) -> None:
        """Each term's w, flat."""

    def directions(self) -> NDArray:
        """Rows d, for which Σ d·dᵀ is H⁻¹ or a rough estimate of it."""

    def resolved(self, directions: NDArray) -> NDArray:
        """Σ d ∘ JᴴWJ·d, the diagonal of the resolution matrix."""

    def draw(self, rng: np.random.Generator) -> NDArray:
        """A normal vector with the covariance H⁻¹."""

    def energy(self, v: NDArray) -> float:
        """vᵀH⁻¹v."""

    def undecided(self) -> NDArray:
        """Orthonormal rows that span the null space of H, or a random direction in it."""


class Posterior(NamedTuple):
    gaussian: Gaussian
    inverter: Inverter
    variance: float  # s².
    evidence: float  # The degrees of freedom of Student's law for an entry's error.
