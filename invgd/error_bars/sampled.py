"""The covariance of a large problem, by solving it with the data and the prior perturbed.

For normal e and f, H⁻¹(JᴴW^½·e + Σ Dᴴw^½·f) has the covariance H⁻¹ (Papandreou and Yuille, 2010).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd._kernels.vectors import as_real, dot, norm
from invgd.error_bars.gaussian import Gaussian
from invgd.solvers import FrozenSystem

# Calibration takes only sums over all entries, so two samples do, or as many as hold these degrees
# of freedom between them.
_ENOUGH, _MOST_ROUGH = 200, 16
_ROUGH, _FINE, _STRICT = 0.5, 0.15, 0.02  # Errors of a solve, beside its solution.
_MOST_PURGES = 8
_NULL = 1e-9  # A curvature that is none, beside the diagonal's.


class Sampled:
    def __init__(self, gaussian: Gaussian, count: int) -> None:
        self._gaussian, self.count = gaussian, float(count)
        self.system: Any = None  # It begins with the priors' first weights.
        self._has_warned, self._rough_count = False, 2

    def set_priors(self, weights: list[NDArray]) -> None:
        if self.system is not None:
            self.system.reweigh(weights)
            return
        g = self._gaussian
        priors = [(part.operator, each) for part, each in zip(g.parts, weights, strict=True)]
        self.system = FrozenSystem(g.problem, g.x, (g.jacobian, g.weights), priors, g.is_complex)

    def directions(self) -> NDArray:
        rng = np.random.default_rng(0)  # The same draws in every round, so that the rounds settle.
        forces = (self.system.random_force(rng) for _ in range(self._rough_count))
        return np.array([self.system.solve(f, _ROUGH)[0] for f in forces]) / self._rough_count**0.5

    def resolved(self, directions: NDArray) -> NDArray:
        each = np.sum([(d.conj() * self.system.data_times(d)).real for d in directions], axis=0)
        wanted = int(min(_ENOUGH / max(each.sum(), 1), _MOST_ROUGH))
        self._rough_count = max(self._rough_count, wanted)
        return each

    def draw(self, rng: np.random.Generator) -> NDArray:
        return self._solved(self.system.random_force(rng), _FINE)

    def energy(self, v: NDArray) -> float:
        return dot(v, self._solved(v, _STRICT))

    def undecided(self) -> NDArray:
        """Solving H·z = H·u for z gives u back, but for its part in the null space."""
        x, system = self._gaussian.x, self.system
        u = (1 + np.random.default_rng(0).standard_normal(as_real(x).size)).view(x.dtype)
        for _ in range(_MOST_PURGES):
            force = system.times(u)
            if dot(u, force) <= _NULL**2 * system.mean_curvature * norm(u) ** 2:
                break
            u -= system.solve(force, _STRICT)[0]
            if norm(u) < 0.01:  # Each direction began with a share of about one.
                return np.zeros((0, as_real(x).size))
        if dot(u, system.times(u)) <= _NULL * system.mean_curvature * norm(u) ** 2:
            return as_real(u)[None] / norm(u)
        self._warn()
        return np.zeros((0, as_real(x).size))

    def _solved(self, force: NDArray, tol: float) -> NDArray:
        solution, is_finished = self.system.solve(force, tol)
        if not is_finished:
            self._warn()
        return solution

    def _warn(self) -> None:
        if not self._has_warned:
            check.warn(
                "a solve for the error bars did not finish, so they are too small in the "
                "directions that the data and the prior decide least: add a prior that holds those",
                check.ConvergenceWarning,
            )
        self._has_warned = True
