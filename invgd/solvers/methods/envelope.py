"""A `ProxOperator` as a term that Newton's method can take (Li, Sun and Toh, 2018)."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real, norm
from invgd.objective.proximal import ProximalPart
from invgd.solvers.methods.dense import real_matrix
from invgd.solvers.optimality import share_of

_NUDGE = 1e-5  # Of the mean magnitude. Some proximal steps are themselves accurate only to 1e-8.
_STIFFER, _ENOUGH = 10.0, 0.1  # ρ grows unless the gap has fallen to this share.
_MOST_GROWTH = 1e10
AGREED = 1e-6


class Envelope:
    """min over z of g(z) + ½ρ‖y + u − z‖², which is smooth, with the gradient ρ·(y + u − z).

    Its curvature is ρ·(I − J), where J is the Jacobian of the proximal step.
    """

    def __init__(self, part: ProximalPart, x: NDArray, stiffness: float) -> None:
        self.part, self._stiffness, self.gap = part, stiffness, np.inf
        self._stiffest = _MOST_GROWTH * stiffness
        self._rows = real_matrix(part.operator, x)[0]
        self._multiplier = np.zeros_like(part.output(x))
        self._size = norm(part.output(x))

    def freeze(self, x: NDArray) -> float:
        """Returns g(z)."""
        self._point = self.part.output(x) + self._multiplier
        self.copy = self._step(self._point)
        return self.part.finite_value(self.copy)

    def gradient(self) -> NDArray:
        return self._stiffness * as_real(self._point - self.copy) @ self._rows

    def root(self) -> NDArray:
        """B, for which BᵀB is the Hessian. J is taken by finite differences."""
        v, z = as_real(self._point), as_real(self.copy)
        if np.array_equal(v, z):  # A constraint that holds has no curvature.
            return self._rows[:0]
        steps = np.where(v < z, -_NUDGE, _NUDGE) * (np.abs(v).mean() or 1.0)

        def slope(along: NDArray) -> NDArray:
            return (as_real(self._step((v + steps * along).view(self.copy.dtype))) - z) / steps

        diagonal, some = slope(np.ones(v.size)), np.random.default_rng(0).random(v.size)
        if np.allclose(slope(some), diagonal * some, atol=1e-4):  # It acts on each entry alone.
            return np.sqrt(self._stiffness * _rounded(1 - diagonal))[:, None] * self._rows
        identity = np.eye(v.size)
        bend = identity - np.array([slope(unit) for unit in identity]) * np.outer(1 / steps, steps)
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        values = _rounded(values)
        return np.sqrt(self._stiffness * values[values > 0, None]) * (
            vectors.T[values > 0] @ self._rows
        )

    def update(self) -> None:
        """The step of the method of multipliers."""
        multiplier, before = self._point - self.copy, self.gap
        self.gap = share_of(norm(multiplier - self._multiplier), max(self._size, norm(self.copy)))
        is_slow = self.gap > max(_ENOUGH * before, AGREED) and self._stiffness < self._stiffest
        growth = _STIFFER if is_slow else 1.0
        self._stiffness, self._multiplier = growth * self._stiffness, multiplier / growth

    def _step(self, v: NDArray) -> NDArray:
        return self.part.step(v, 1 / self._stiffness)


def _rounded(curvatures: NDArray) -> NDArray:
    """Without the errors of the differences, and what a prior that is not convex takes away."""
    return np.where(curvatures > 0.02, curvatures, 0).clip(max=1)
