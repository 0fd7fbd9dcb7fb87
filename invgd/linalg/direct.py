"""A quadratic whose matrices are at hand, and the factorisation that is cheapest for it."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd.linalg.banded import Banded
from invgd.linalg.dense import Dense
from invgd.linalg.sparse import squared


def factoriser(matrices: Sequence[Any], may_band: bool = True) -> Dense | Banded:
    """The first matrix is the data's. Nothing is factorised yet."""
    whole = Dense(matrices)
    if not (may_band and scipy.sparse.issparse(matrices[0])) or whole.cost < 1e-4:
        return whole
    banded = Banded(matrices)
    return banded if banded.cost < whole.cost else whole


@dataclass(frozen=True, eq=False)
class MatrixForm:
    """Σ MᵀWM + diag(`diagonal`). Each W is a number, or has an entry for each row of its M."""

    factoriser: Any
    matrices: Sequence[Any]
    weights: Sequence[Any]
    diagonal: Any = 0.0
    _inverses: dict[bytes, Any] = field(default_factory=dict, init=False)

    def times(self, v: NDArray) -> NDArray:
        return sum((back @ (w * (m @ v)) for m, w, back in self._weighted), self.diagonal * v)

    @functools.cached_property
    def _weighted(self) -> list[tuple[Any, Any, Any]]:
        """With each transpose, which SciPy is slow to make."""
        return [(m, w, m.T) for m, w in zip(self.matrices, self.weights, strict=True) if np.any(w)]

    def inverse(self, free: NDArray | None = None, is_rough: bool = False) -> Any:
        """On the entries that are `free`; the others stay. The last one is kept."""
        free = None if free is None or free.all() else free
        if (key := b"" if free is None else free.tobytes()) not in self._inverses:
            self._inverses.clear()
            arguments = self.matrices, self.weights, self.diagonal, free, is_rough
            self._inverses[key] = self._last_inverse(key) or self.factoriser.inverse(*arguments)
            if not any(map(np.ndim, [*self.weights[1:], self.diagonal])) and not key:
                self.factoriser.last = self.matrices, self.weights, self._inverses[key]
        return self._inverses[key]

    def _last_inverse(self, key: bytes) -> Any:
        """That of the last quadratic problem, which serves again if only the data have changed."""
        if key or np.ndim(self.diagonal) or not self.factoriser.last:
            return None
        matrices, weights, inverse = self.factoriser.last
        is_same = all(map(operator.is_, matrices, self.matrices))
        return inverse if is_same and all(map(np.array_equal, weights, self.weights)) else None

    @functools.cached_property
    def curvatures(self) -> NDArray:
        """Its diagonal, with the mean for any zero."""
        pairs = zip(self.matrices, self.weights, strict=True)
        total = sum(((w * np.ones(m.shape[0])) @ squared(m) for m, w in pairs), self.diagonal)
        return np.where(total > 0, total, np.mean(total) or 1.0)
