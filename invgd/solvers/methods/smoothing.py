"""The multipliers that let a penalty with a kink be solved as a smooth one.

The penalty is replaced by its Moreau envelope, which rounds the kink over a width that we choose,
and its argument is shifted. Updating the shift removes the error that the rounding makes.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd._kernels.vectors import random_signs
from invgd.objective.penalties import Huber, Penalty, is_kinked
from invgd.objective.state import State
from invgd.objective.terms import PlainPenalty
from invgd.operators.base import forward

# As the output vanishes, these shares of the largest so far stand in for its mean and its norm.
_LEAST_MEAN, _LEAST_NORM = 1e-3, 1e-2


def kinked_terms(state: State) -> list[Any]:
    """Of the regularizer and of the loss."""
    terms = [*state.penalties, *(term for _, term in state.loss.penalties)]
    return [term for term in terms if is_kinked(term.part.penalty)]


class Multipliers:
    """Of one kinked term, whose penalty and shift they set."""

    def __init__(self, term: PlainPenalty, earlier: "Multipliers | None", stiffest: float) -> None:
        """`stiffest` limits the term's mean curvature, beside which the data's must not vanish."""
        self._term, self._part = term, term.part
        self._least_softness = 0.0
        if 0 < stiffest < math.inf:
            signs = random_signs(term.part.operator.shape[1])
            power = np.sum(np.abs(forward(term.part.operator, signs)) ** 2)
            self._least_softness = term.part.scale * float(power) / stiffest
        self._softness = 0.0
        self._largest: NDArray = np.zeros(2) if earlier is None else earlier._largest
        self._values: Any = None if earlier is None else earlier._values.astype(term.point.dtype)
        self._is_inherited = earlier is not None

    def update(self, width: float) -> float:
        """Follow the term's output, and round the kink over this many typical magnitudes.

        Returns how far the output is from agreeing with the multipliers, beside its norm.
        """
        term, part = self._term, self._part
        if not self._is_inherited:
            shaped = term.point.reshape(part.operator.dimsd)
            self._values = (shaped * term.weights.reshape(part.weights_shape)).ravel()
        self._is_inherited = False
        s = part.magnitudes(term.output)
        found = float(s.mean(dtype=np.float64)), math.sqrt(vectors.dot(s.ravel(), s.ravel()))
        self._largest = np.maximum(self._largest, found)
        mean, norm = np.maximum(found, self._largest * (_LEAST_MEAN, _LEAST_NORM)).tolist()
        penalty: Any = part.fixed_penalty(lambda: max(found[0], 1e-6 * mean))
        if penalty is None or norm == 0:
            return 0.0
        gap = 0.0
        if term.shift is not None:
            gap = math.sqrt(vectors.add_scaled(term.shift, -self._softness, self._values)) / norm
        # Between the mean and the root mean square, since the mean of a sparse output is tiny.
        typical = math.sqrt(mean * max(found[1] / math.sqrt(s.size), mean))
        at_zero, at_typical = penalty.weight(np.array([0, typical])).tolist()
        self._softness = max(
            width * (1 / at_typical - 1 / at_zero), self._least_softness - 1 / at_zero
        )
        term.part = replace(term.part, penalty=envelope(penalty, self._softness))
        term.shift = self._softness * self._values
        return gap

    def true_value(self) -> float:
        """The term's, with no rounding and no shift."""
        term = self._term
        if term.given is None:
            return self._part.scale * self._part.weigh_output(term.output)[0]
        s = self._part.magnitudes(term.output)
        return float(np.sum(term.given * self._part.penalty.value(s), dtype=np.float64))


def envelope(penalty: Any, softness: float) -> Penalty:
    """min over t of ρ(t) + (s − t)² / (2·softness), up to a constant."""
    if softness == 0:
        return penalty
    if type(penalty) is Huber:
        return Huber(penalty.threshold + softness)
    return _Tabulated(penalty, softness)


class _Tabulated:
    """The envelope's slope at s = t + softness·ρ′(t) is ρ′(t), so a table over t gives it."""

    def __init__(self, penalty: Any, softness: float) -> None:
        self._penalty, self._softness = penalty, softness
        t = np.append(0, penalty.threshold * np.geomspace(1e-3, 1e17, 4000))
        self._slopes = t * penalty.weight(t)
        self._places = t + softness * self._slopes

    def value(self, s: NDArray) -> NDArray:
        slope = np.interp(s, self._places, self._slopes)
        nearest = (s - self._softness * slope).clip(0)
        return self._penalty.value(nearest) + (s - nearest) ** 2 / (2 * self._softness)

    def weight(self, s: NDArray) -> NDArray:
        s = np.maximum(s, self._places[1], dtype=float)
        return np.interp(s, self._places, self._slopes) / s
