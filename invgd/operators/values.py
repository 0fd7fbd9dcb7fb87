"""The identity as a difference of order zero, so that the preconditioners know it exactly."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd._kernels.loops import Loops
from invgd.operators.base import Differences


class Values(Differences):
    axes = ()

    def __init__(self, dims: tuple[int, ...]) -> None:
        super().__init__(dims, (1, *dims), np.float32)

    def _forward(self, x: NDArray) -> NDArray:
        return x.copy()

    def _backward(self, y: NDArray) -> NDArray:
        return y.copy()

    def loops(self, gains: NDArray, coupled: bool) -> Loops | None:
        return None

    def gram(self, weights: NDArray) -> scipy.sparse.csr_array:
        return scipy.sparse.diags_array(weights.astype(float).ravel(), format="csr")

    def gram_diagonal(self, weights: NDArray) -> NDArray:
        return weights[0].copy()

    def gram_spectrum(self, frequencies: list[NDArray]) -> NDArray:
        return np.ones(())
