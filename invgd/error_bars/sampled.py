"""The covariance of a large problem, by solving it with the data and the prior perturbed.

For normal e and f, H⁻¹(JᴴW^½·e + Σ Dᴴw^½·f) has the covariance H⁻¹ (Papandreou and Yuille, 2010).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.error_bars.gaussian import Gaussian
from invgd.linalg.backend import add_scaled, as_real, dot, norm
from invgd.linalg.gram import Gram
from invgd.linalg.quadratic import QuadraticForm
from invgd.linalg.recycling import RecycledCG
from invgd.solvers import Drift

# Calibration takes only sums over all entries, so two samples do, or as many as hold these degrees
# of freedom between them.
_ENOUGH, _MOST_ROUGH = 200, 16
_ROUGH, _FINE, _STRICT = 0.5, 0.15, 0.02  # Errors of a solve, beside its solution.
_MOST_PURGES, _MOST_STEPS = 8, 500
_RIDGE = 1e-13
_NULL = 1e-9  # A curvature that is none, beside the diagonal's.


class Sampled:
    def __init__(self, gaussian: Gaussian, count: int) -> None:
        self._gaussian, self.count = gaussian, float(count)
        self._system: Any = None  # It begins with the priors' first weights.
        self._has_warned, self._rough_count = False, 2

    def set_priors(self, weights: list[NDArray]) -> None:
        g, space = self._gaussian, self._gaussian.objective.space(self._gaussian.x.dtype)
        priors = [
            Gram(D, w.reshape(D.dimsd), space, D.dtype.kind != "c" and g.x.dtype.kind != "c")
            for D, w in zip((term.operator for term in g.terms), weights, strict=True)
        ]
        data = (
            self._system.grams[0]
            if self._system
            else Gram(g.jacobian, g.weights, space, not g.is_complex)
        )
        self._form = QuadraticForm([(1.0, gram) for gram in (data, *priors)], 0.0)
        if self._system is None:
            # A faint ridge keeps rounding errors from growing where H is singular.
            self._factors = np.append(np.ones(1 + len(priors)), _RIDGE * self._form.mean_curvature)
            image = np.zeros(g.weights.size, complex if g.is_complex else float)
            grams = [data, *priors, Gram(None, None, space)]
            self._system = RecycledCG(grams, self._factors, "auto", g.x, image)
        else:
            for number, gram in enumerate(priors, 1):
                self._system.replace(number, gram, self._factors)

    def directions(self) -> NDArray:
        rng = np.random.default_rng(0)  # The same draws in every round, so that the rounds settle.
        forces = (self._form.random_force(rng) for _ in range(self._rough_count))
        return np.array([self._solved(f, _ROUGH, False) for f in forces]) / self._rough_count**0.5

    def resolved(self, directions: NDArray) -> NDArray:
        each = np.sum([(d.conj() * self._form.data.times(d)).real for d in directions], axis=0)
        wanted = int(min(_ENOUGH / max(each.sum(), 1), _MOST_ROUGH))
        self._rough_count = max(self._rough_count, wanted)
        return each

    def draw(self, rng: np.random.Generator) -> NDArray:
        return self._solved(self._form.random_force(rng), _FINE)

    def energy(self, v: NDArray) -> float:
        return dot(v, self._solved(v, _STRICT))

    def undecided(self) -> NDArray:
        """Solving H·z = H·u for z gives u back, but for its part in the null space."""
        x, form = self._gaussian.x, self._form
        u = (1 + np.random.default_rng(0).standard_normal(as_real(x).size)).view(x.dtype)
        for _ in range(_MOST_PURGES):
            force = form.times(u)
            if dot(u, force) <= _NULL**2 * form.mean_curvature * norm(u) ** 2:
                break
            u -= self._solved(force, _STRICT, False)
            if norm(u) < 0.01:  # Each direction began with a share of about one.
                return np.zeros((0, as_real(x).size))
        if dot(u, form.times(u)) <= _NULL * form.mean_curvature * norm(u) ** 2:
            return as_real(u)[None] / norm(u)
        self._warn()
        return np.zeros((0, as_real(x).size))

    def _solved(self, force: NDArray, tol: float, may_warn: bool = True) -> NDArray:
        """H⁻¹·force, until its error seems to have fallen to `tol` of its norm."""
        x, gradient, data = np.zeros_like(force), -force, self._form.data
        drift = Drift(x)
        for count in range(_MOST_STEPS):
            move, image = self._system.step(gradient, self._factors)
            is_near = tol * add_scaled(x, 1.0, move) ** 0.5 >= drift.after_step(x)
            add_scaled(gradient, 1.0, data.pulled_back(data.weighted(image)))
            for _, gram in self._form.priors:
                add_scaled(gradient, 1.0, gram.times(move))
            if count > 1 and is_near and norm(gradient) <= tol * norm(force):
                return x
        if may_warn:
            self._warn()
        return x

    def _warn(self) -> None:
        if not self._has_warned:
            check.warn(
                "a solve for the error bars did not finish, so they are too small in the "
                "directions that the data and the prior decide least: add a prior that holds those",
                check.ConvergenceWarning,
            )
        self._has_warned = True
