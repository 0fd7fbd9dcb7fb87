"""A quadratic whose matrices are at hand, and the factorisation that is cheapest for it."""

import functools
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
    return min(whole, Banded(matrices), key=lambda each: each.cost)


@dataclass(frozen=True, eq=False)
class MatrixForm:
    """Σ MᵀWM + diag(`diagonal`). Each W is a number, or has an entry for each row of its M."""

    factoriser: Any
    matrices: Sequence[Any]
    weights: Sequence[Any]
    diagonal: Any = 0.0
    _inverses: dict[bytes, Any] = field(default_factory=dict, init=False)

    def times(self, v: NDArray) -> NDArray:
        pairs = zip(self.matrices, self.weights, strict=True)
        return sum(((w * (m @ v)) @ m for m, w in pairs if np.any(w)), self.diagonal * v)

    def inverse(self, free: NDArray | None = None) -> Any:
        """On the entries that are `free`; the others stay. The last one is kept."""
        free = None if free is None or free.all() else free
        if (key := b"" if free is None else free.tobytes()) not in self._inverses:
            self._inverses.clear()
            arguments = self.matrices, self.weights, self.diagonal, free
            self._inverses[key] = self.factoriser.inverse(*arguments)
        return self._inverses[key]

    @functools.cached_property
    def curvatures(self) -> NDArray:
        """Its diagonal, with the mean for any zero."""
        pairs = zip(self.matrices, self.weights, strict=True)
        total = sum(((w * np.ones(m.shape[0])) @ squared(m) for m, w in pairs), self.diagonal)
        return np.where(total > 0, total, np.mean(total) or 1.0)
