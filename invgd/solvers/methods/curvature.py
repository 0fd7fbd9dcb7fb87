"""The true curvature of a penalty, where the frozen Hessian takes its weight as constant."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import Penalty, weight_at

_NUDGE = 1e-7  # Of a magnitude, for the derivative of its weight.
_VANISHED = 1e-3  # A magnitude counts as no smaller than this share of the largest mean so far.


@dataclass(frozen=True)
class _Rounded:
    """ρ(√(s² + width²)), which is convex if ρ is."""

    penalty: Penalty
    width: float

    def value(self, s: NDArray) -> NDArray:
        return self.penalty.value(np.hypot(s, self.width))

    def weight(self, s: NDArray) -> NDArray:
        return self.penalty.weight(np.hypot(s, self.width))


class Curvature:
    """For a group with output v, weight w and direction n, it is w·(I − f·nnᵀ), with f = 1 − ρ″/w.

    Near a kink that changes too fast for Newton's method. So f is multiplied by how far the slope
    that the last step predicted agrees with the present one (Chan, Golub and Mulet, 1999).
    """

    def __init__(self, term: PenaltyTerm, rows: NDArray, given: Any, earlier: Any) -> None:
        """`rows` are the real matrix from x to the output, and `given` weighs each group."""
        self.stated = self._term = term
        self._rows, self._given = rows, given
        self._is_convex: bool = earlier._is_convex if earlier else term.is_convex
        self._largest: float = earlier._largest if earlier else 0.0
        self._predicted_slopes: NDArray | None = None

    def flux(self, y: NDArray) -> NDArray:
        """The gradient at this output, where it is then frozen."""
        term = self._term
        self.y, weights = y.reshape(term.operator.dimsd), term.weigh_output(y)[1]
        self._weights = weights.reshape(term.weights_shape)
        self._spread = term.spread(weights if self._given is None else self._given * weights)
        return (self.y * self._spread).ravel()

    def value(self) -> float:
        return self.stated.value(self.y.ravel())

    def round_kink(self, share: float) -> bool:
        """Round it over this share of the mean magnitude. Returns whether it was sharper."""
        mean = self.stated.mean_magnitude(self.y)
        self._largest = max(self._largest, mean)
        usual = max(mean, _VANISHED * self._largest) or 1.0
        penalty: Any = self.stated.fixed_penalty(lambda: max(mean, 1e-6 * usual))
        is_sharp = self._is_convex and weight_at(penalty, 0) > 2 * weight_at(penalty, share * usual)
        penalty = _Rounded(penalty, share * usual) if is_sharp else penalty
        self._term = replace(self.stated, penalty=penalty)
        return is_sharp

    def root(self, damping: float) -> NDArray:
        """B, for which BᵀB is the Hessian with at least this share of the frozen curvature."""
        term, self._point = self._term, self.y
        self._flattening, self._frozen_weights = self.flattening(damping), self._weights
        if self._predicted_slopes is not None:
            agreement = self._along(self._predicted_slopes, self.y * self._weights)
            self._flattening = self._flattening * agreement.clip(-1, 1)
        rows = self._rows.reshape(*self.y.shape, -1, self._rows.shape[1])
        if self._flattening.any():
            v = as_real(self.y).reshape(*rows.shape[:-1], 1)
            axes, gains = (*term.grouped, -2), term.gains[..., None, None]
            power = np.sum(gains * v**2, axis=axes, keepdims=True)
            shares = (1 - np.sqrt(1 - self._flattening))[..., None, None] / np.where(
                power, power, 1
            )
            rows = rows - shares * v * np.sum(gains * v * rows, axis=axes, keepdims=True)
        return (rows * np.sqrt(self._spread)[..., None, None]).reshape(self._rows.shape)

    def expect(self, move: NDArray | None) -> None:
        """Note the slopes that the last root predicts after this move of x; or forget them."""
        self._predicted_slopes = None
        if move is not None:
            v = self._point
            change = (self._rows @ move).view(v.dtype).reshape(v.shape)
            kept = change - self._flattening * self._along(change, v) * v
            self._predicted_slopes = self._frozen_weights * (v + kept)

    def flattening(self, damping: float) -> NDArray:
        """f: 0 where the penalty is quadratic, and 1 where it is straight."""
        term = self._term
        s = term.magnitudes(self.y)
        here, there = (
            np.broadcast_to(term.penalty.weight(f * s), s.shape) for f in (1, 1 + _NUDGE)
        )
        ratio = np.divide(there, here, out=np.ones_like(s), where=here > 0)
        flattening = ((1 - ratio) * (1 + _NUDGE) / _NUDGE).reshape(term.weights_shape)
        return np.where(flattening > 1 - max(damping, 1e-7), 1 - damping, flattening)

    def _along(self, u: NDArray, v: NDArray) -> NDArray:
        """For each group, u·v / v·v."""
        term = self._term
        inner, power = (
            (term.gains * (w * v.conj()).real).sum(axis=term.grouped, keepdims=True) for w in (u, v)
        )
        return np.divide(inner, power, out=np.zeros_like(inner), where=power > 0)
