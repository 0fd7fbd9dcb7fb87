"""The covariance of a small problem, by dense algebra. A complex number counts as two."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd.error_bars.gaussian import Gaussian
from invgd.linalg.backend import as_real
from invgd.linalg.dense import Inverse
from invgd.linalg.sparse import dense


class Exact:
    count = math.inf

    def __init__(self, gaussian: Gaussian) -> None:
        x = self._x = gaussian.x
        known = gaussian.objective.matrices
        data = known.of(gaussian.jacobian, x, is_costly=True)
        matrix = dense((data.complexified() if gaussian.is_complex else data).rows)
        self._data = np.asarray(np.linalg.qr(_weighted(matrix, gaussian.weights), "r"))
        self._priors = [dense(known.of(term.operator, x).rows) for term in gaussian.terms]

    def set_priors(self, weights: list[NDArray]) -> None:
        root = np.vstack([self._data, *map(_weighted, self._priors, weights)])
        self._inverse = Inverse(root.T @ root, lambda: root)
        self._half = np.ascontiguousarray(self._inverse.half(np.eye(self._data.shape[1])))

    def directions(self) -> NDArray:
        return self._half.view(self._x.dtype)

    def resolved(self, directions: NDArray) -> NDArray:
        rows = as_real(directions)
        seen = rows @ self._data.T
        pairs = np.sum(rows * (seen @ self._data), axis=0)
        pairs += (np.sum(seen**2) - pairs.sum()) / pairs.size  # The entries cancel; this does not.
        return pairs.reshape(self._x.size, -1).sum(axis=1)

    def draw(self, rng: np.random.Generator) -> NDArray:
        return (rng.standard_normal(len(self._half)) @ self._half).view(self._x.dtype)

    def energy(self, v: NDArray) -> float:
        return float(np.sum((self._half @ as_real(v)) ** 2))

    def undecided(self) -> NDArray:
        return self._inverse.unseen


def _weighted(matrix: NDArray, weights: NDArray) -> NDArray:
    return matrix * np.sqrt(weights).repeat(len(matrix) // weights.size)[:, None]
