"""The minimum of a small convex quadratic within a box."""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

_EPS = float(np.finfo(float).eps)
_GUESSES, _MOST_BARRIER_STEPS = 4, 60


class Inverse:
    """Of a positive semidefinite matrix; if that is singular, on the directions that it sees."""

    def __init__(self, matrix: NDArray) -> None:
        self._scale = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
        scaled = matrix * self._scale * self._scale[:, None]
        self._factor, failed = scipy.linalg.lapack.dpotrf(scaled, lower=True)
        self.is_singular = bool(failed) or (
            len(matrix) > 0
            and scipy.linalg.lapack.dpocon(self._factor, np.abs(scaled).sum(0).max(), "L")[0]
            < 4 * _EPS
        )
        if self.is_singular:
            values, vectors = np.linalg.eigh(matrix)
            is_seen = values > 30 * _EPS * values[-1]
            self._root = (vectors[:, is_seen] / np.sqrt(values[is_seen])).T

    def half(self, columns: NDArray) -> NDArray:
        """R·columns, where RᵀR is the inverse."""
        if self.is_singular:
            return self._root @ columns
        scaled = columns * self._scale[:, None]
        return scipy.linalg.solve_triangular(self._factor, scaled, lower=True, check_finite=False)

    def __call__(self, v: NDArray) -> NDArray:
        if self.is_singular or not len(v):
            return self._root.T @ (self._root @ v) if len(v) else v
        solved = scipy.linalg.cho_solve((self._factor, True), self._scale * v, check_finite=False)
        return self._scale * solved


def box_minimum(hessian: NDArray, gradient: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """The d from `low` ≤ 0 to `high` ≥ 0 that minimises gradient·d + ½ d·hessian·d."""
    at_low, at_high = (low == 0) & (gradient > 0), (high == 0) & (gradient < 0)
    exact = _on_face(hessian, gradient, low, high, at_low, at_high)
    if exact is not None:
        return exact
    d, at_low, at_high = _interior(hessian, gradient, low, high)
    exact = _on_face(hessian, gradient, low, high, at_low, at_high)
    return np.where(at_low, low, np.where(at_high, high, d)) if exact is None else exact


def _on_face(
    hessian: NDArray,
    gradient: NDArray,
    low: NDArray,
    high: NDArray,
    at_low: NDArray,
    at_high: NDArray,
) -> NDArray | None:
    """The minimum, if a few corrections make this guess at the entries on a bound right."""
    for _ in range(_GUESSES):
        d = np.where(at_low, low, np.where(at_high, high, 0))
        free = ~(at_low | at_high)
        d[free] = -Inverse(hessian[np.ix_(free, free)])((gradient + hessian @ d)[free])
        slope = gradient + hessian @ d
        lows = np.where(free, d < low, (d == low) & (slope >= 0))
        highs = np.where(free, d > high, (d == high) & (slope < 0))
        if np.array_equal(lows, at_low) and np.array_equal(highs, at_high):
            return d
        at_low, at_high = lows, highs
    return None


def _interior(
    hessian: NDArray, gradient: NDArray, low: NDArray, high: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Mehrotra's interior-point method: nearly the minimum, and which entries are on each bound."""
    ends, signs = np.stack([low, high]), np.array([[1.0], [-1.0]])
    is_end = np.isfinite(ends)
    ends, diagonal = np.where(is_end, ends, 0), hessian.diagonal().clip(1e-300)
    reach = max(np.abs(ends).max(), np.abs(gradient).max() / diagonal.max())
    d = np.zeros_like(gradient)
    slack = np.where(is_end, -signs * ends + reach, 1)
    force = is_end * (np.abs(gradient).max() or 1.0)
    first = np.sum(slack * force)
    for _ in range(_MOST_BARRIER_STEPS):
        if (gap := np.sum(slack * force)) < 1e-15 * first:
            break
        inverse = Inverse(hessian + np.diag((force / slack).sum(axis=0)))
        slope, miss = gradient + hessian @ d, is_end * (signs * (d - ends) - slack)
        target = np.zeros_like(slack)
        for is_corrector in (False, True):
            move = inverse((signs * (target - force * miss) / slack).sum(axis=0) - slope)
            slack_move = is_end * signs * move + miss
            force_move = (target - force * slack_move) / slack - force
            shrinking = np.maximum(-slack_move / slack, -force_move / np.where(is_end, force, 1))
            step = 0.99 / max(shrinking.max(), 0.99)
            if not is_corrector:
                left = np.sum((slack + step * slack_move) * (force + step * force_move)) / gap
                target = is_end * (left**3 * gap / is_end.sum() - slack_move * force_move)
        d, slack, force = d + step * move, slack + step * slack_move, force + step * force_move
    is_held = is_end & (slack < 1e-6 * reach) & (force * reach > slack * np.abs(gradient).max())
    return d.clip(low, high), is_held[0], is_held[1] & ~is_held[0]
