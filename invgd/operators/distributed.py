"""A stack of operators whose blocks stay on the workers of a Dask cluster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.operators.base import Operator, as_operator, backward
from invgd.operators.cluster import Residents
from invgd.operators.nonlinear import NonlinearOperator, predict


class Distributed(Operator):
    """The vertical stack of `operators`, each resident on a worker, so that only vectors travel.

    If a worker dies, its blocks are built again on the others. With a `NonlinearOperator` among
    the blocks the result is one too, and the Jacobians stay on the workers.

    Args:
        operators: Shots, views or coils of one model: anything that `Problem` takes as an
            operator. A `dask.delayed` that gives one is built on its worker, and so never has
            to fit in this process.
        client: A `dask.distributed.Client`; by default the current one.
    """

    is_adjoint_proven = False

    def __new__(cls, operators: Sequence[Any] = (), client: Any = None) -> Any:
        stack = super().__new__(cls)
        stack._place(operators, client)
        if stack._is_linear:
            return stack
        return NonlinearOperator(stack._predict, stack._linearised, stack.dims, stack.dimsd)

    def __init__(self, operators: Sequence[Any], client: Any = None) -> None:
        """The blocks decide the class, so `__new__` has placed them."""

    def _place(self, operators: Sequence[Any], client: Any) -> None:
        if not isinstance(operators, Sequence) or not operators:
            raise TypeError(f"operators must be a list with at least one block, got {operators!r}")
        self._blocks = Residents(_Block, operators, client)
        dims, dimsd, dtypes, linear = zip(*self._blocks.map(_Block.described), strict=True)
        for number, each in enumerate(dims):
            if not check.fits(each, dims[0]):
                raise ValueError(
                    f"block {number} is for models of shape {each}, but block 0 for {dims[0]}"
                )
        sizes = [int(np.prod(shape)) for shape in dimsd]
        self._cuts, self._is_linear, self._at = np.cumsum(sizes)[:-1], all(linear), None
        stacked = (len(dimsd), *dimsd[0]) if len(set(dimsd)) == 1 else (sum(sizes),)
        Operator.__init__(self, max(dims, key=len), stacked, np.result_type(*dtypes, np.float32))

    def _predict(self, x: NDArray) -> NDArray:
        return np.concatenate(self._blocks.map(_Block.predict, shared=(x.ravel(),)))

    def _linearised(self, x: NDArray) -> "Distributed":
        jacobian = super().__new__(Distributed)
        vars(jacobian).update(vars(self), _at=x.ravel())
        return jacobian

    def _forward(self, x: NDArray) -> NDArray:
        return np.concatenate(self._blocks.map(_Block.forward, shared=(self._at, x.ravel())))

    def _backward(self, y: NDArray) -> NDArray:
        pieces = np.split(y.ravel(), self._cuts)
        total: Any = sum(self._blocks.map(_Block.backward, shared=(self._at,), each=pieces))
        return total

    def __reduce__(self) -> Any:
        raise TypeError("Distributed cannot be pickled or copied: its blocks live on a cluster")


class _Block:
    """An operator on its worker, with its last Jacobian."""

    def __init__(self, operator: Any) -> None:
        self.is_linear = not isinstance(operator, NonlinearOperator)
        self.operator = as_operator("each of operators", operator) if self.is_linear else operator
        self._at: Any = None
        self._jacobian = self.operator

    def described(self) -> tuple[Any, ...]:
        dtype = getattr(self.operator, "dtype", float)
        return tuple(self.operator.dims), tuple(self.operator.dimsd), dtype, self.is_linear

    def predict(self, x: NDArray) -> NDArray:
        return np.array(predict(self.operator, x))

    def forward(self, at: NDArray | None, x: NDArray) -> NDArray:
        return np.array(predict(self._linearised(at), x))

    def backward(self, at: NDArray | None, y: NDArray) -> NDArray:
        y = y if np.iscomplexobj(y) and y.imag.any() else y.real
        return np.array(backward(self._linearised(at), y, real=False))

    def _linearised(self, at: Any) -> Any:
        if not (self.is_linear or np.array_equal(at, self._at)):
            self._jacobian, self._at = self.operator.linearised(at), np.array(at)
        return self._jacobian
