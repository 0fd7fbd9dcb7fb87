"""Many solves with one frozen Hessian, which share their preconditioner and their directions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import add_scaled, norm
from invgd.objective.problem import Problem
from invgd.solvers.methods.linear_system import LinearSystem
from invgd.solvers.preconditioners.gram import Gram, space_of
from invgd.solvers.stopping import Drift

_FEWEST_STEPS, _MOST_STEPS = 3, 500
_RIDGE = 1e-13


class _Term(NamedTuple):
    operator: Any
    weights: NDArray | None


class FrozenSystem:
    """H = Σ Dᴴ diag(w) D, over the pair (D, w) of the data and those of the priors.

    `x` is a flat model, and `is_complex` says whether the data's operator gives complex numbers.
    """

    def __init__(
        self,
        problem: Problem,
        x: NDArray,
        data: tuple[Any, NDArray],
        priors: Sequence[tuple[Any, NDArray]],
        is_complex: bool,
    ) -> None:
        gram = Gram(data[0], data[1], *space_of(problem, x.dtype), not is_complex)
        self._system = system = LinearSystem(problem, x, gram, "auto")
        self._count = len(priors) + 1
        for term in self._terms([w for _, w in priors], [D for D, _ in priors]):
            system.add(term)
        # A faint ridge keeps rounding errors from growing where H is singular.
        ridge = _RIDGE * self.mean_curvature
        system.add(_Term(None, None))  # type: ignore[arg-type]
        self._x, self._factors = x, np.append(np.ones(len(priors) + 1), ridge)
        self._image = np.zeros(data[1].size, complex if is_complex else float)
        system.begin(x, self._image, self._factors)

    def reweigh(self, weights: Sequence[NDArray]) -> None:
        """Give the priors new weights."""
        self._system.follow_weights(self._terms(weights, [g.operator for g in self._grams[1:]]))

    @property
    def mean_curvature(self) -> float:
        return sum(map(self._system.mean_curvature, range(self._count)))

    def data_times(self, v: NDArray) -> NDArray:
        return self._grams[0].times(v)

    def times(self, v: NDArray) -> NDArray:
        return np.sum([gram.times(v) for gram in self._grams], axis=0)

    def random_force(self, rng: np.random.Generator) -> NDArray:
        """A normal vector whose real numbers have the covariance H."""
        force = np.zeros_like(self._x)
        for gram in self._grams:
            weights: Any = gram.weights
            is_complex = np.iscomplexobj(self._x) or (gram.operator or gram).dtype.kind == "c"
            is_complex = np.iscomplexobj(self._image) if gram is self._grams[0] else is_complex
            noise = rng.standard_normal(weights.size * (1 + is_complex))
            force += gram.pulled_back(
                np.sqrt(weights.ravel()) * noise.view(complex if is_complex else float)
            )
        return force

    def solve(self, force: NDArray, tol: float) -> tuple[NDArray, bool]:
        """H⁻¹·force, and whether its error seems to have fallen to `tol` of its norm."""
        system, (data, *priors) = self._system, self._grams
        x, gradient = np.zeros_like(force), -force
        drift = Drift(x)
        for count in range(1, _MOST_STEPS + 1):
            system.prepare(self._factors, may_soften=False, stiffest=1.0)
            move, image = system.step(gradient, self._factors)
            size = add_scaled(x, 1.0, move) ** 0.5
            distance = drift.after_step(x)
            add_scaled(gradient, 1.0, data.pulled_back(data.weights * image))
            for gram in priors:
                add_scaled(gradient, 1.0, gram.times(move))
            if (
                count >= _FEWEST_STEPS
                and distance <= tol * size
                and norm(gradient) <= tol * norm(force)
            ):
                return x, True
        return x, False

    @property
    def _grams(self) -> list[Gram]:
        return self._system.grams[: self._count]

    @staticmethod
    def _terms(weights: Sequence[NDArray], operators: Sequence[Any]) -> list[Any]:
        return [_Term(D, w.reshape(D.dimsd)) for D, w in zip(operators, weights, strict=True)]
