"""The Jacobian of a black box."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.operators.base import Operator, as_operator

_MOST_ENTRIES = 50_000_000
_GROWTH, _MOST_TRIES = 100.0, 8


def by_differences(model: Any, x: NDArray) -> pylops.LinearOperator:
    """Columns (F(x + h·eⱼ) − F(x)) / h, with h = √ε·|xⱼ| for the precision ε of F's output."""
    if model.shape[0] * model.shape[1] > _MOST_ENTRIES:
        raise ValueError(
            f"a Jacobian of shape {model.shape} is too large for finite differences: give "
            f"jacobian, or use from_jax or from_torch"
        )
    point = x.astype(np.result_type(x.dtype, float)).ravel()
    numbers = as_real(point)

    def output(values: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return np.array(model(values.view(point.dtype))).ravel()

    here = output(numbers)
    matrix = np.column_stack([_column(output, numbers, here, j) for j in range(numbers.size)])
    if np.iscomplexobj(point):
        return _OnBothParts(matrix)
    return as_operator("the Jacobian by finite differences", matrix)


def _column(output: Callable[[NDArray], NDArray], x: NDArray, here: NDArray, j: int) -> NDArray:
    """An entry near zero says nothing of its units, so h moves until F shows a small change."""
    rounding = float(np.finfo(np.result_type(here, np.float32)).eps)
    size, step = np.linalg.norm(here), rounding**0.5 * (abs(x[j]) or 1.0)
    way = 0
    for _ in range(_MOST_TRIES):
        for signed in (step, -step):  # F may end on one side.
            moved = x.copy()
            moved[j] += signed
            if np.isfinite(
                change := output(moved) - here.astype(np.result_type(here, float))
            ).all():
                break
        share = np.linalg.norm(change) / size if size else rounding**0.5
        wanted = 1 if share < rounding**0.8 else -1 if share > rounding**0.25 and not x[j] else 0
        if wanted in (0, -way) or (wanted > 0 and _GROWTH * step > (np.abs(x).max() or np.inf)):
            break
        step, way = step * _GROWTH**wanted, wanted
    return change / (moved[j] - x[j])


class _OnBothParts(Operator):
    """A matrix on the real and imaginary parts in turn, since F need not be analytic."""

    def __init__(self, matrix: NDArray) -> None:
        super().__init__((matrix.shape[1] // 2,), matrix.shape[:1], complex)
        self._matrix = matrix

    def _forward(self, x: NDArray) -> NDArray:
        return self._matrix @ as_real(x.astype(complex))

    def _backward(self, y: NDArray) -> NDArray:
        return np.ascontiguousarray((y.conj() @ self._matrix).real, float).view(complex)
