"""The true curvature of a penalty, where the frozen Hessian takes its weight as constant."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.objective.penalties import is_kinked
from invgd.objective.terms import PlainPenalty

_NUDGE = 1e-7  # Of a magnitude, for the derivative of its weight.
_VANISHED = 1e-3  # A magnitude counts as no smaller than this share of the largest mean so far.


class Curvature:
    """For a group with output v, weight w and direction n, it is w·(I − f·nnᵀ), with f = 1 − ρ″/w.

    Near a kink that changes too fast for Newton's method. So f is multiplied by how far the slope
    that the last step predicted agrees with the present one (Chan, Golub and Mulet, 1999).
    """

    def __init__(self, term: PlainPenalty, rows: NDArray, largest: float = 0.0) -> None:
        """`rows` are the real matrix from x to the term's point."""
        self.term, self._rows, self._stated, self.largest = term, rows, term.part, largest
        self._predicted_slopes: NDArray | None = None

    def round_kink(self, share: float) -> bool:
        """Raise the threshold to this share of the mean magnitude. Returns whether it was lower."""
        mean = self._stated.mean_magnitude(self.term.point)
        self.largest = max(self.largest, mean)
        usual = max(mean, _VANISHED * self.largest) or 1.0
        penalty: Any = self._stated.fixed_penalty(lambda: max(mean, 1e-6 * usual))
        is_rounded = is_kinked(penalty) and penalty.threshold < share * usual
        if is_rounded:
            penalty = penalty.with_threshold(share * usual)
        self.term.part = replace(self._stated, penalty=penalty)
        return is_rounded

    def true_value(self) -> float:
        term, part = self.term, self._stated
        if term.given is None:
            return part.scale * part.weigh_output(term.point)[0]
        return float(np.sum(term.given * part.penalty.value(part.magnitudes(term.point))))

    def root(self, damping: float) -> NDArray:
        """B, for which BᵀB is the Hessian with at least this share of the frozen curvature."""
        term, part = self.term, self.term.part
        shape = tuple(part.operator.dimsd)
        self._point, self._weights = term.point.reshape(shape), self._grouped(term.weights)
        self._flattening = self.flattening(damping)
        if self._predicted_slopes is not None:
            agreement = self._along(self._predicted_slopes, self._point * self._weights)
            self._flattening = self._flattening * agreement.clip(-1, 1)
        rows = self._rows.reshape(*shape, -1, self._rows.shape[1])
        if not self._flattening.any():
            return self._flat(rows * np.sqrt(term.spread)[..., None, None])
        v = as_real(self._point).reshape(*rows.shape[:-1], 1)
        axes, gains = (*part.grouped, -2), part.gains[..., None, None]
        power = np.sum(gains * v**2, axis=axes, keepdims=True)
        shares = (1 - np.sqrt(1 - self._flattening))[..., None, None] / np.where(power, power, 1)
        rows = rows - shares * v * np.sum(gains * v * rows, axis=axes, keepdims=True)
        rows *= np.sqrt(term.spread)[..., None, None]
        return self._flat(rows)

    def expect(self, move: NDArray) -> None:
        """Note the slopes that the last root predicts after this move of x."""
        v = self._point
        change = (self._rows @ move).view(v.dtype).reshape(v.shape)
        kept = change - self._flattening * self._along(change, v) * v
        self._predicted_slopes = self._weights * (v + kept)

    def forget(self) -> None:
        self._predicted_slopes = None

    def flattening(self, damping: float) -> NDArray:
        """f: 0 where the penalty is quadratic, and 1 where it is straight."""
        part = self.term.part
        s = part.magnitudes(self.term.point)
        here, there = (
            np.broadcast_to(part.penalty.weight(f * s), s.shape) for f in (1, 1 + _NUDGE)
        )
        ratio = np.divide(there, here, out=np.ones_like(s), where=here > 0)
        flattening = (1 - ratio) * (1 + _NUDGE) / _NUDGE
        return self._grouped(np.where(flattening > 1 - max(damping, 1e-7), 1 - damping, flattening))

    def _along(self, u: NDArray, v: NDArray) -> NDArray:
        """For each group, u·v / v·v."""
        part = self.term.part
        inner, power = (
            (part.gains * (w * v.conj()).real).sum(axis=part.grouped, keepdims=True) for w in (u, v)
        )
        return np.divide(inner, power, out=np.zeros_like(inner), where=power > 0)

    def _grouped(self, values: NDArray) -> NDArray:
        return values.reshape(self.term.part.weights_shape)

    def _flat(self, rows: NDArray) -> NDArray:
        return rows.reshape(self._rows.shape)
