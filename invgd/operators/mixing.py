"""A change of colour basis."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.operators.base import Operator


class ChannelRotation(Operator):
    """An orthogonal matrix applied along the first axis."""

    axes = ()  # It couples no pixels.

    def __init__(self, dims: tuple[int, ...], matrix: NDArray) -> None:
        super().__init__(dims, dims, np.float32)
        self.matrix = matrix

    def _forward(self, x: NDArray) -> NDArray:
        return vectors.mix(self.matrix, x)

    def _backward(self, y: NDArray) -> NDArray:
        return vectors.mix(self.matrix.T, y)
