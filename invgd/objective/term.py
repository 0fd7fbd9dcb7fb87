"""What every prior, bound and constraint is to a method."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import in_precision
from invgd.operators.base import forward
from invgd.operators.blocks import BlockRow


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Term:
    """scale·f(y), with y = operator·(x − reference). An operator of `None` is the identity.

    A subclass gives f by its `value` and its `prox`. If it `is_smooth`, it has weights too.
    """

    operator: Any = None
    reference: Any = None
    scale: float = 1.0

    is_smooth: ClassVar[bool] = False
    is_denoiser: ClassVar[bool] = False  # If so, its scale is a variance, and it has no value.
    is_quadratic: ClassVar[Any] = False
    is_convex: ClassVar[Any] = False  # As far as is known.
    has_schedule: ClassVar[Any] = False  # Whether each proximal step changes its weight.
    limits: ClassVar[Any] = None  # (low, high), if it only holds each entry of y between them.
    metric: ClassVar[Any] = None  # The weights of the norm on y, if any.

    @property
    def dims(self) -> tuple[int, ...]:
        """The model's shape; `()` if any will do."""
        return () if isinstance(self.operator, BlockRow | None) else tuple(self.operator.dims)

    def centred(self, x: NDArray) -> NDArray:
        if self.reference is None:
            return x
        return in_precision(x - (self.reference if np.iscomplexobj(x) else self.reference.real), x)

    def output(self, x: NDArray) -> NDArray:
        """The flat y, in the precision of the flat x."""
        x = self.centred(x)
        return x if self.operator is None else in_precision(forward(self.operator, x), x)

    def value(self, y: NDArray) -> float:
        """scale·f(y), which is infinite outside a constraint."""
        raise NotImplementedError

    def finite_value(self, y: NDArray) -> float:
        """The same, but zero for a constraint and for what has no value."""
        return self.value(y)

    def prox(self, v: NDArray, step: float, near: Any = None) -> NDArray:
        """The z that minimises step·scale·f(z) + ½‖z − v‖²; of several, the one `near` this."""
        raise NotImplementedError

    def impose(self, z: NDArray, x: NDArray) -> None:
        """Write a proximal point into the flat x, where it is the model or one of its unknowns."""
        if self.operator is None:
            x[:] = z
        elif [*getattr(row := self.operator, "blocks", {}).values()] == [None]:
            (name,) = row.blocks
            x[row.unknowns.place(name)] = z / row.unknowns.unit(name)

    def times(self, factor: float) -> Self:
        return replace(self, scale=self.scale * factor)


def require_smooth(terms: Iterable[Term]) -> None:
    for term in terms:
        if not term.is_smooth:
            raise TypeError(
                f"{term!r} has a proximal step but no derivative: solve with ADMM(), which is the "
                f"default"
            )
