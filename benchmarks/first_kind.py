"""Integral equations of the first kind, coded from their definitions in P. C. Hansen's
Regularization Tools (Numerical Algorithms 6, 1994). All use the midpoint rule here.

Each function takes the number of unknowns, and gives the matrix and the true model.
"""

import numpy as np
from numpy.typing import NDArray

Case = tuple[NDArray, NDArray]


def _grid(low: float, high: float, size: int) -> tuple[NDArray, NDArray, float]:
    """The midpoints as a column and as a row, and their spacing."""
    spacing = (high - low) / size
    points = low + spacing * (np.arange(size) + 0.5)
    return points[:, None], points, spacing


def shaw(size: int) -> Case:
    s, t, h = _grid(-np.pi / 2, np.pi / 2, size)
    kernel = np.square((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t)))
    return h * kernel, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


def baart(size: int) -> Case:
    s, t, h = _grid(0, np.pi, size)
    return h * np.exp(s / 2 * np.cos(t)), np.sin(t)


def phillips(size: int) -> Case:
    s, t, h = _grid(-6, 6, size)
    kernel, model = (np.where(np.abs(u) < 3, 1 + np.cos(np.pi * u / 3), 0) for u in (s - t, t))
    return h * kernel, model


def gravity(size: int) -> Case:
    s, t, h = _grid(0, 1, size)
    return h * 0.25 / np.hypot(0.25, s - t) ** 3, np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2


def foxgood(size: int) -> Case:
    s, t, h = _grid(0, 1, size)
    return h * np.hypot(s, t), t


def deriv2(size: int) -> Case:
    s, t, h = _grid(0, 1, size)
    return h * np.minimum(s, t) * (np.maximum(s, t) - 1), np.minimum(t, 1 - t)


def heat(size: int) -> Case:
    s, t, h = _grid(0, 1, size)
    lag = np.maximum(s - t + h / 2, 1e-9)
    kernel = np.exp(-1 / (4 * lag)) / (2 * np.sqrt(np.pi) * lag**1.5)
    u = 20 * t
    pulse = [3 * u**2 / 16, 0.75 + (u - 2) * (3 - u), 0.75 * np.exp(-2 * (u - 3))]
    return h * kernel, np.select([u < 2, u < 3, u < 10], pulse)


def wing(size: int) -> Case:
    s, t, h = _grid(0, 1, size)
    return h * t * np.exp(-s * t**2), 1.0 * (np.abs(t - 0.5) < 1 / 6)


PROBLEMS = {
    case.__name__: case for case in (shaw, baart, phillips, gravity, foxgood, deriv2, heat, wing)
}
