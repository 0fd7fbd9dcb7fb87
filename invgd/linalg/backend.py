"""The operations on flat vectors that the iterative methods are written in.

A complex vector counts as twice as many real numbers, and sums are in double precision.
"""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.splitting import relax
from invgd._kernels.vectors import (
    add_scaled,
    as_real,
    difference,
    dot,
    dots,
    norm,
    random_signs,
    scale_and_add,
    squared_distance,
)

__all__ = [
    "add_scaled",
    "as_real",
    "difference",
    "dot",
    "dots",
    "in_precision",
    "norm",
    "random_signs",
    "relax",
    "scale_and_add",
    "spread",
    "squared_distance",
]


def in_precision(y: NDArray, like: NDArray) -> NDArray:
    """Contiguous, and real or complex as y is."""
    return np.ascontiguousarray(y, np.result_type(like.real, 1j if np.iscomplexobj(y) else 1.0))


def spread(x: NDArray) -> float:
    """‖x − mean(x)‖."""
    return norm(x - x.mean())
