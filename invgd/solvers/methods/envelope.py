"""A `ProxOperator` as a term that Newton's method can take (Li, Sun and Toh, 2018)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm
from invgd.objective.term import Term
from invgd.solvers.stopping import share_of

_NUDGE = 1e-5  # Of the mean magnitude. Some proximal steps are themselves accurate only to 1e-8.
_GROWTH, _ENOUGH = 10.0, 0.1  # μ grows unless the gap has fallen to this share.
_MOST_GROWTH = 1e10
AGREED = 1e-6


class Envelope:
    """min over z of g(z) + ½μ‖y + u − z‖², which is smooth, with the gradient μ·(y + u − z).

    Its curvature is μ·(I − J), where J is the Jacobian of the proximal step.
    """

    def __init__(self, term: Term, mu: float) -> None:
        self.term, self._mu, self.gap = term, mu, np.inf
        self._most_mu = _MOST_GROWTH * mu
        self._multiplier: Any = 0.0
        self._size: Any = None

    def flux(self, y: NDArray) -> NDArray:
        """The gradient at this output, where it is then frozen."""
        self._size = norm(y) if self._size is None else self._size
        self._point = y + self._multiplier
        self.z = self._step(self._point)
        return self._mu * (self._point - self.z)

    def value(self) -> float:
        return self.term.finite_value(self.z)

    def hessian(self, matrix: Any, damping: float) -> tuple[Any, Any]:
        """M and W, for which MᵀWM is the Hessian. J is taken by finite differences."""
        v, z = as_real(self._point), as_real(self.z)
        if np.array_equal(v, z):  # A constraint that holds has no curvature.
            return matrix, 0.0
        steps = np.where(v < z, -_NUDGE, _NUDGE) * (np.abs(v).mean() or 1.0)

        def slope(along: NDArray) -> NDArray:
            return (as_real(self._step((v + steps * along).view(self.z.dtype))) - z) / steps

        diagonal, some = slope(np.ones(v.size)), np.random.default_rng(0).random(v.size)
        if np.allclose(slope(some), diagonal * some, atol=1e-4):  # It acts on each entry alone.
            return matrix, self._mu * _rounded(1 - diagonal)
        identity = np.eye(v.size)
        bend = identity - np.array([slope(unit) for unit in identity]) * np.outer(1 / steps, steps)
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        values = _rounded(values)
        return vectors.T[values > 0] @ matrix, self._mu * values[values > 0]

    def update(self) -> None:
        """The step of the method of multipliers."""
        multiplier, before = self._point - self.z, self.gap
        self.gap = share_of(norm(multiplier - self._multiplier), max(self._size, norm(self.z)))
        is_slow = self.gap > max(_ENOUGH * before, AGREED) and self._mu < self._most_mu
        growth = _GROWTH if is_slow else 1.0
        self._mu, self._multiplier = growth * self._mu, multiplier / growth

    def _step(self, v: NDArray) -> NDArray:
        return self.term.prox(v, 1 / self._mu)


def _rounded(curvatures: NDArray) -> NDArray:
    """Without the errors of the differences, and what a prior that is not convex takes away."""
    return np.where(curvatures > 0.02, curvatures, 0).clip(max=1)
