"""The true curvature of a penalty, where the frozen Hessian takes its weight as constant."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from invgd.linalg.backend import as_real
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import checked_weights

_NUDGE = 1e-7  # Of a magnitude, for the derivative of its weight.
_VANISHED = 1e-3  # A magnitude counts as no smaller than this share of the largest mean so far.


class Curvature:
    """For a group with output y, weight w and direction n, it is w·(I − f·nnᵀ), with f = 1 − ρ″/w.

    Near a kink that changes too fast for Newton's method. So the magnitude is rounded to
    √(|y|² + width²), and f follows the slope that the last step predicted, in place of the present
    one (Chan, Golub and Mulet, 1999).
    """

    def __init__(self, term: PenaltyTerm, given: Any, earlier: Any) -> None:
        """`given` weighs each group, unless it is `None`."""
        self.term, self._width = term, 0.0
        self._penalty: Any = term.penalty
        self._largest: float = earlier._largest if earlier else 0.0
        self._predicted_slopes: Any = earlier._predicted_slopes if earlier else None
        self._gains = 1.0 if term.metric is None else term.metric
        self._factor = term.scale * self._gains * (1.0 if given is None else given)
        self.is_bent: Any = False  # Whether the last Hessian differed from the frozen one.

    def round_kink(self, y: NDArray, share: float) -> bool:
        """Round it over this share of the mean magnitude. Returns whether it was sharper."""
        if self.term.is_quadratic:
            return False
        mean = self.term.mean_magnitude(y)
        self._largest = max(self._largest, mean)
        usual = max(mean, _VANISHED * self._largest) or 1.0
        self._penalty = self.term.fixed_penalty(lambda: max(mean, 1e-6 * usual))
        at_kink, beside = (self._penalty.weight(np.full(1, s)) for s in (0.0, share * usual))
        is_sharp = self.term.is_convex and bool(np.any(at_kink > 2 * beside))
        self._width = share * usual * is_sharp
        return is_sharp

    def flux(self, y: NDArray) -> NDArray:
        """The gradient at this output, where it is then frozen."""
        self._y = y = y.reshape(self.term.operator.dimsd)
        if self.term.is_quadratic:
            self._weights: Any = self.term.weight_at_zero
        else:
            self._squares = self._inner(y, y)
            self._s = np.sqrt(self._squares + (self._width**2 or 1e-300))
            self._weights = self._weights_at(self._s)
        self._spread = self._weights * self._factor
        return (y * self._spread).ravel()

    def hessian(self, matrix: Any, damping: float, own: slice = slice(None)) -> tuple[Any, Any]:
        """The real matrix M and the weights W of its `own` rows, for which MᵀWM is the Hessian.

        At least the share `damping` of the frozen curvature is kept.
        """
        y, spread = self._y, self._spread
        if not self.term.is_quadratic:
            bend = self.bend(damping)
            if self._predicted_slopes is None:
                along = self._squares / self._s
            else:  # The predicted slope may be as steep as the penalty's own, and no steeper.
                size = np.sqrt(self._squares)
                along = self._inner(self._predicted_slopes, y) / (self._weights + 1e-300)
                along = np.minimum(np.maximum(along / self._s, -size), size)
            flattening = bend * along / self._s
            self._frozen, self.is_bent = (y, self._squares, self._weights, flattening), bend.any()
            if self._is_scalar:
                spread = spread * (1 - flattening)
            elif self.is_bent:
                matrix = matrix.copy()
                entries = matrix.data.reshape(matrix.shape[0], -1) if issparse(matrix) else matrix
                self._shorten(entries[own], 1 - np.sqrt(1 - flattening))
        if np.ndim(spread):
            spread = np.broadcast_to(spread, y.shape).ravel()
            spread = spread.repeat(2) if y.dtype.kind == "c" else spread
        return matrix, spread

    def expect(self, change: NDArray) -> None:
        """Note the slopes that the last Hessian predicts after this change of y."""
        if not self.term.is_quadratic:
            y, squares, weights, flattening = self._frozen
            change = change.reshape(y.shape)
            lost = change if self._is_scalar else self._inner(change, y) / (squares + 1e-300) * y
            self._predicted_slopes = weights * (y + change - flattening * lost)

    def bend(self, damping: float) -> NDArray:
        """f: 0 where the penalty is quadratic, and 1 where it is straight."""
        here, there = self._weights, self._weights_at(self._s * (1 + _NUDGE))
        bend = (here - there) / (here + 1e-300) * ((1 + _NUDGE) / _NUDGE)
        return np.where(bend > 1 - max(damping, _NUDGE), 1 - damping, bend)

    def _shorten(self, entries: NDArray, shares: NDArray) -> None:
        """Each group's rows, along its direction."""
        rows = entries.reshape(*self._y.shape, -1, entries.shape[1])
        v = as_real(self._y).reshape(*rows.shape[:-1], 1)
        weighed = np.asarray(self._gains)[..., None, None] * v
        along = np.sum(weighed * rows, axis=(*self.term.grouped, -2), keepdims=True)
        shares = shares / (self._squares + 1e-300)
        entries -= (shares[..., None, None] * v * along).reshape(entries.shape)

    def _weights_at(self, s: NDArray) -> NDArray:
        return checked_weights(self._penalty, s.reshape(self.term.grid)).reshape(s.shape)

    @property
    def _is_scalar(self) -> bool:
        return self.term.groups is None and self._y.dtype.kind != "c"

    def _inner(self, u: NDArray, v: NDArray) -> NDArray:
        """For each group."""
        if self._is_scalar and self.term.metric is None:
            return u * v
        return (self._gains * (u * v.conj()).real).sum(axis=self.term.grouped, keepdims=True)
