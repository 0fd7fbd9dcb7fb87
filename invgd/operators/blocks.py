"""Several unknowns as one flat model, and operators that act on each by its name."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.operators.base import Operator, backward, factors
from invgd.operators.nonlinear import NonlinearOperator, linearised, predict


@dataclass(frozen=True, eq=False)
class Unknowns:
    """They lie end to end in the flat model, each divided by its unit."""

    dims: Mapping[Any, tuple[int, ...]]
    units: Mapping[Any, float] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.dims.values()))

    def place(self, name: Any) -> slice:
        names = list(self.dims)
        start = sum(math.prod(self.dims[other]) for other in names[: names.index(name)])
        return slice(start, start + math.prod(self.dims[name]))

    def unit(self, name: Any) -> float:
        return self.units.get(name, 1.0)

    def value(self, name: Any, x: NDArray) -> NDArray:
        """A new flat array."""
        return self.unit(name) * x.ravel()[self.place(name)]

    def split(self, x: NDArray) -> dict[Any, NDArray]:
        return {name: self.value(name, x).reshape(dims) for name, dims in self.dims.items()}

    def joined(self, values: Mapping[Any, Any], default: float = 0.0) -> NDArray:
        """From a number or an array for some of the names."""
        flat = np.full(self.size, default, np.result_type(float, *values.values()))
        for name, value in values.items():
            flat[self.place(name)] = np.ravel(value) / self.unit(name)
        return flat


class BlockRow(Operator):
    """Σ blocks[name] @ (the unknown of that name). A block of `None` is the identity."""

    def __init__(
        self, blocks: Mapping[Any, Any], unknowns: Unknowns, dimsd: tuple[int, ...]
    ) -> None:
        known = [block for block in blocks.values() if block is not None]
        dtype = np.result_type(np.float32, *(block.dtype for block in known))
        super().__init__((unknowns.size,), dimsd, dtype)
        self.blocks, self.unknowns = blocks, unknowns
        # The axes along which the first block takes differences, if it does.
        self.axes = getattr(factors(known[0])[0], "axes", None) if known else None

    def _forward(self, x: NDArray) -> NDArray:
        return _sum_of_outputs(self.blocks, self.unknowns, x)

    def _backward(self, y: NDArray) -> NDArray:
        pulled = {
            name: y.ravel() if block is None else np.array(backward(block, y.ravel(), real=False))
            for name, block in self.blocks.items()
        }
        x = np.zeros(self.dims, np.result_type(y.real, *pulled.values()))
        for name, each in pulled.items():
            x[self.unknowns.place(name)] = self.unknowns.unit(name) * each
        return x

    def _details(self) -> list[str]:
        return [f"{name!r}: {block!r}" for name, block in self.blocks.items()]


def block_row(
    blocks: Mapping[Any, Any], unknowns: Unknowns, dimsd: tuple[int, ...]
) -> BlockRow | NonlinearOperator:
    """Some of the blocks may be nonlinear."""
    if not any(isinstance(block, NonlinearOperator) for block in blocks.values()):
        return BlockRow(blocks, unknowns, dimsd)

    def jacobian(x: NDArray) -> BlockRow:
        each = {name: linearised(A, unknowns.value(name, x)) for name, A in blocks.items()}
        return BlockRow(each, unknowns, dimsd)

    model = NonlinearOperator(
        lambda x: _sum_of_outputs(blocks, unknowns, x), jacobian, unknowns.size, dimsd
    )
    model.is_complex = any(getattr(block, "is_complex", False) for block in blocks.values())
    return model


def _sum_of_outputs(blocks: Mapping[Any, Any], unknowns: Unknowns, x: NDArray) -> NDArray:
    total: Any = 0
    for name, block in blocks.items():
        total = total + predict(block, unknowns.value(name, x))
    return total
