"""What every objective is once it is frozen: Σ factor·KᴴWK."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.gram import Gram

#: From a residual to an approximation of the form's inverse times it.
Inverse = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class QuadraticForm:
    """Σ factor·gram over `terms`, of which the data's is the first."""

    terms: list[tuple[float, Gram]]
    floor: float  # Smaller eigenvalues are raised to this share of the largest.
    free: NDArray | None = None  # The entries that no bound holds, if not all.

    @property
    def data(self) -> Gram:
        return self.terms[0][1]

    @property
    def priors(self) -> list[tuple[float, Gram]]:
        return self.terms[1:]

    @property
    def mean_curvature(self) -> float:
        return sum(factor * gram.mean_curvature for factor, gram in self.terms)

    def times(self, v: NDArray) -> NDArray:
        return np.sum([factor * gram.times(v) for factor, gram in self.terms], axis=0)

    def random_force(self, rng: np.random.Generator) -> NDArray:
        """A normal vector whose real numbers have this matrix for their covariance."""
        return np.sum([factor**0.5 * gram.random_force(rng) for factor, gram in self.terms], axis=0)

    def total(self, approximation: str, of: slice = slice(None)) -> Any:
        """The sum of one of `Gram`'s approximations."""
        return sum(factor * getattr(gram, approximation) for factor, gram in self.terms[of])

    def on_touched(self, inverse: Inverse) -> Inverse:
        """The same inverse, but one that leaves alone the entries that no term touches."""
        grams = [gram for _, gram in self.terms]
        if len(grams) == 1 or any(g.is_even_stencil or g.diagonal.all() for g in grams[::-1]):
            return inverse
        touched = self.total("diagonal") > 0
        return lambda residual: touched * inverse(residual)

    def inverted(self, eigenvalues: NDArray) -> NDArray:
        """But for those that nothing decides, along which rounding would move the model."""
        most = eigenvalues.max()
        return (eigenvalues > self.floor**2 * most) / np.maximum(
            eigenvalues, self.floor * most or 1
        )

    def with_data_times(self, share: float) -> "QuadraticForm":
        """Never so little that what only the data decide, such as the level, is lost."""
        if share == 1:
            return self
        means = [np.mean(self.total("diagonal", of), dtype=float) for of in (DATA, PRIORS)]
        least = means[1] / (means[0] or np.inf) / self.data.diagonal.size**2 if means[1] else 1.0
        factor = self.terms[0][0] * min(max(share, float(least)), 1.0)
        return replace(self, terms=[(factor, self.data), *self.priors])


DATA, PRIORS = slice(1), slice(1, None)
