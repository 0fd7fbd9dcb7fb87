"""The minimum of a small convex quadratic within a box."""

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.direct import Inverse

_GUESSES, _MOST_BARRIER_STEPS = 4, 60


def box_minimum(root: NDArray, gradient: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """The d from `low` ≤ 0 to `high` ≥ 0 that minimises gradient·d + ½‖root·d‖²."""
    at_low, at_high = (low == 0) & (gradient > 0), (high == 0) & (gradient < 0)
    exact = _on_face(root, gradient, low, high, at_low, at_high)
    if exact is not None:
        return exact
    root = np.asarray(np.linalg.qr(root, "r"))
    scale = 1 / np.where(root.any(axis=0), np.linalg.norm(root, axis=0), 1)
    d, at_low, at_high = _interior(root * scale, gradient * scale, low / scale, high / scale)
    exact = _on_face(root, gradient, low, high, at_low, at_high)
    return np.where(at_low, low, np.where(at_high, high, scale * d)) if exact is None else exact


def _on_face(
    root: NDArray,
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
        d[free] = -Inverse(root[:, free])((gradient + root @ d @ root)[free])
        slope = gradient + root @ d @ root
        lows = np.where(free, d < low, (d == low) & (slope >= 0))
        highs = np.where(free, d > high, (d == high) & (slope < 0))
        if np.array_equal(lows, at_low) and np.array_equal(highs, at_high):
            return d
        at_low, at_high = lows, highs
    return None


def _interior(
    root: NDArray, gradient: NDArray, low: NDArray, high: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Nearly the minimum, and which entries are on each bound (Mehrotra, 1992)."""
    ends, signs = np.stack([low, high]), np.array([[1.0], [-1.0]])
    is_end = np.isfinite(ends)
    ends = np.where(is_end, ends, 0)
    reach = max(np.abs(ends).max(), np.abs(gradient).max())
    d = np.zeros_like(gradient)
    slack = np.where(is_end, -signs * ends + reach, 1)
    force = is_end * (np.abs(gradient).max() or 1.0)
    first = np.sum(slack * force)
    for _ in range(_MOST_BARRIER_STEPS):
        if (gap := np.sum(slack * force)) < 1e-15 * first:
            break
        inverse = Inverse(np.vstack([root, np.diag(np.sqrt((force / slack).sum(axis=0)))]))
        slope, miss = gradient + root @ d @ root, is_end * (signs * (d - ends) - slack)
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
