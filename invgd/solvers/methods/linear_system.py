"""The linear system of ADMM's step in x, which all runs on one operator share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from invgd._kernels.vectors import as_real, norm
from invgd.objective.problem import Problem
from invgd.operators.base import forward
from invgd.solvers.methods.splits import Split
from invgd.solvers.methods.subspace import Subspace
from invgd.solvers.preconditioners.choice import is_named, kind_of
from invgd.solvers.preconditioners.gram import Gram, space_of
from invgd.solvers.preconditioners.hessian import DATA, PRIORS, Hessian

_STALE = 2.0  # The preconditioner is built again once a term's factor has changed so much.
_SOFTEST = 1e-7  # Of the data's spring, whose multiplier would otherwise drown the residual.
_SAMPLE = 1 << 14


class LinearSystem:
    """Σ ρ·DᴴWD over the splits, of which the data's is the first."""

    def __init__(self, problem: Problem, x: NDArray, data: Gram, choice: Any) -> None:
        self._choice, self._x = choice, x[:0]
        self.grams = [data]
        numbers = problem.count * (1 + np.iscomplexobj(problem.data))
        sharers = len(problem.unknowns.dims) if problem.unknowns else 1  # Of the same data.
        self._most_seen = min(numbers / as_real(x).size, 0.5 / sharers)
        self._space = space_of(problem, x.dtype)

    def add(self, split: Split) -> None:
        self.grams.append(Gram(split.operator, split.weights, *self._space))

    def mean_curvature(self, number: int) -> float:
        return float(self.grams[number].diagonal.mean(dtype=float))

    def begin(self, x: NDArray, residual: NDArray, factors: NDArray) -> None:
        self._kind = kind_of(self._choice, self._hessian(factors))
        rank = self.grams[0].effective_rank
        self._subspace = Subspace(x, residual, len(self.grams), self._products, rank)
        self._curvatures = [self.mean_curvature(n) for n in range(1, len(self.grams))]
        self._image_dtype = residual.dtype
        self._built_for: Any = None
        self._steps, self._unknown_share = 0, 1.0
        self._softest, self._stiffest = 0.0, 1.0  # Limits on the data's factor.

    def change_operator(self, data: Gram, factors: NDArray) -> None:
        self.grams[0], self._built_for = data, None
        self._subspace.renew(factors)

    def stiffen_data(self, factor: float) -> None:
        """From now on the data's spring is at least this stiff."""
        self._softest, self._built_for = min(factor, 1.0), None

    def follow_weights(self, priors: Sequence[Split]) -> None:
        for number, split in enumerate(priors, 1):
            if split.weights is not self.grams[number].weights:
                self.grams[number] = Gram(split.operator, split.weights, *self._space)
                self._subspace.replace_term(number, self.grams[number].times)
                self._built_for = None

    def prepare(self, factors: NDArray, may_soften: bool, stiffest: float) -> float:
        """Follow the priors' factors, and return the one that the data's spring should have."""
        self._steps += 1
        is_stale = self._built_for is None
        if not is_stale:
            now, then = (each[1:] * self._curvatures for each in (factors, self._built_for))
            negligible = 1e-4 * now.max(initial=0) or 1.0
            ratios = np.maximum(now, negligible) / np.maximum(then, negligible)
            is_stale = bool(np.any((ratios > _STALE) | (ratios < 1 / _STALE)))
        if not 1 / _STALE < stiffest / self._stiffest < _STALE:
            is_stale, self._stiffest = True, stiffest
        if self._steps >= 8 and self._steps & (self._steps - 1) == 0:
            before, self._unknown_share = self._unknown_share, self._measure_unknown_share()
            is_stale |= not 1 / _STALE < self._unknown_share / before < _STALE
        if is_stale:
            self._build(factors.copy(), may_soften)
        return float(self._built_for[0])

    def step(self, gradient: NDArray, factors: NDArray) -> tuple[NDArray, NDArray]:
        """The move, and its image under the user's operator, which is applied once."""
        self._subspace.extend(self._inverse(gradient), factors)
        return self._subspace.minimum(gradient, factors)

    def _build(self, factors: NDArray, may_soften: bool) -> None:
        factors[0] = 1.0
        unknown = self._hessian(factors).with_data_times(self._unknown_share)
        if may_soften:
            balancing = _balancing_factor(unknown, self._kind.approximation, self._most_seen)
            factors[0] = max(min(balancing, self._stiffest), self._softest)
        share = unknown.terms[0][0] if is_named(self._choice, "auto") else 1.0
        hessian = self._hessian(np.append(share * factors[0], factors[1:]))
        self._inverse, self._built_for = self._kind.build(hessian), factors
        for gram in self.grams:
            gram.forget_probes()

    def _measure_unknown_share(self) -> float:
        """Of the data term's trace, the share that lies outside the subspace.

        Only that needs a preconditioner. As it vanishes, the regularizer's inverse is left.
        """
        data = self.grams[0]
        left = self._subspace.unexplained(data.draw(0).astype(self._image_dtype), data.weights)
        left = left.real if data.is_output_real else left
        return norm(data.pulled_back(left)) ** 2 / (data.diagonal.sum(dtype=float) or 1) or 1e-30

    def _hessian(self, factors: NDArray) -> Hessian:
        floor = float(np.finfo(self._x.dtype).eps)
        return Hessian(list(zip(factors.tolist(), self.grams, strict=True)), floor)

    def _products(self, d: NDArray) -> tuple[NDArray, NDArray, list[NDArray]]:
        data, *priors = self.grams
        image = d if data.operator is None else forward(data.operator, d)
        image = np.array(image, self._image_dtype)
        weighted = image if data.weights is None else data.weights * image
        return image, weighted, [gram.times(d) for gram in priors]


def _balancing_factor(hessian: Hessian, approximation: str, most: float) -> float:
    """The largest τ ≤ 1 for which mean(τ·data / (τ·data + priors)) ≤ `most`, over the eigenvalues.

    That mean is the share of all directions that the preconditioner takes the data to decide. If
    it is more than they can, the others seem stiffer than they are, and would barely move.
    """
    if not hessian.priors:
        return 1.0
    both = np.broadcast_arrays(*(hessian.total(approximation, of) for of in (DATA, PRIORS)))
    of_data, of_priors = (each.flat[:: each.size // _SAMPLE | 1].astype(float) for each in both)

    def excess(log_factor: float) -> float:
        data = math.exp(log_factor) * of_data
        return float(np.mean(data / (data + of_priors + 1e-300))) - most

    if not excess(-200) < 0 < excess(0):
        return 1.0
    return max(math.exp(brentq(excess, -200, 0, xtol=0.05)), _SOFTEST)
