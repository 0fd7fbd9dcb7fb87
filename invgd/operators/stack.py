"""Several forward models of one unknown, with their outputs end to end."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd.operators.base import Operator, backward
from invgd.operators.nonlinear import NonlinearOperator, linearised, predict


class Stack(Operator):
    """Unlike PyLops' `VStack`, it mixes real and complex operators, and takes `None`."""

    def __init__(self, operators: Sequence[Any], dims: tuple[int, ...], sizes: list[int]) -> None:
        super().__init__(dims, (sum(sizes),), np.float32)
        self.operators, self._cuts = operators, np.cumsum(sizes)[:-1]

    def _forward(self, x: NDArray) -> NDArray:
        return np.concatenate([predict(operator, x.ravel()) for operator in self.operators])

    def _backward(self, y: NDArray) -> NDArray:
        total: Any = 0
        for operator, piece in zip(self.operators, np.split(y, self._cuts), strict=True):
            piece = piece if np.iscomplexobj(piece) and piece.imag.any() else piece.real
            total = total + (piece if operator is None else backward(operator, piece, real=False))
        return total


def stacked(
    operators: Sequence[Any], dims: tuple[int, ...], sizes: list[int]
) -> pylops.LinearOperator | NonlinearOperator:
    """`sizes` are those of the outputs."""
    stack = Stack(operators, dims, sizes)
    if not any(isinstance(operator, NonlinearOperator) for operator in operators):
        return stack

    def jacobian(x: NDArray) -> Stack:
        return Stack([linearised(operator, x) for operator in operators], dims, sizes)

    model = NonlinearOperator(lambda x: stack.matvec(x.ravel()), jacobian, dims, stack.dimsd)
    model.is_complex = any(getattr(operator, "is_complex", False) for operator in operators)
    return model
