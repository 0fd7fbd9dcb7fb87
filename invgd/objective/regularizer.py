"""A regularizer is a weighted sum of terms, each a function of an operator's output."""

import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import checked_penalty
from invgd.objective.functions.proximal import ProximalTerm, is_prox_operator
from invgd.objective.term import Term, require_smooth
from invgd.objective.units import in_unit
from invgd.operators.base import as_operator, factors
from invgd.operators.blocks import BlockRow, Unknowns
from invgd.operators.diffusion import Diffusion


class Regularizer:
    """R(x) = Σ ρ(s), where s are the magnitudes of `operator @ (x − reference)`.

    If the operator's `dimsd` is `(k, *dims)`, as a gradient's is, s is the norm over the leading
    axis, also when that operator is composed with flat ones; otherwise it is taken entry by entry.
    Regularizers add, and are multiplied or divided by a number. A `Denoiser` or a PyProximal
    `ProxOperator` can be added too.

    Args:
        operator: D: a PyLops or SciPy operator, or a matrix. For several unknowns, a dict of
            such blocks whose outputs are added; the first sets the grouping.
        penalty: ρ: any object with `value(s)` and `weight(s)`. Or a PyProximal `ProxOperator` on
            the whole output, such as `Box(0, inf)` to constrain it.
        reference: The model that is expected before the data are seen; zero by default.
        components: States the grouping: the output is this many equal blocks, and s is the norm
            across them. `1` takes each entry alone, which makes total variation anisotropic.
        channel_axis: An axis of the model that the norm also runs over, so that the channels
            share their edges.
        channel_weights: A factor on each channel inside that norm.

    >>> from invgd import Huber, Quadratic
    >>> from invgd.operators import Gradient, Hessian
    >>> R = Regularizer(Gradient(3), Huber(1.0)) + 2 * Regularizer(Hessian(3), Quadratic())
    >>> R.value([0.0, 0.0, 3.0])
    13.0
    """

    __array_ufunc__ = None  # So that a NumPy scalar on the left leaves `*` to us.
    terms: tuple[Any, ...]

    def __init__(
        self,
        operator: Any,
        penalty: Any,
        *,
        reference: ArrayLike | None = None,
        components: int | None = None,
        channel_axis: int | None = None,
        channel_weights: Sequence[float] | None = None,
    ) -> None:
        blocks = _checked_blocks(operator, reference) if isinstance(operator, Mapping) else None
        operator = as_operator("operator", next(iter(blocks.values())) if blocks else operator)
        operator, grouped = _grouped(operator, components)
        dims, dimsd = tuple(operator.dims), tuple(operator.dimsd)
        gains = np.ones((1,) * len(dimsd))
        if channel_axis is not None:
            leading = int(dimsd[1:] == dims)
            if dimsd[leading:] != dims:
                raise ValueError(
                    f"channel_axis needs an operator whose output ends in its input's shape, "
                    f"got dims {dims} and dimsd {dimsd}"
                )
            axis = check.axis("channel_axis", channel_axis, len(dims)) + leading
            grouped += (axis,)
            gains = _gains(channel_weights, dimsd, axis)
        elif channel_weights is not None:
            raise ValueError("channel_weights needs channel_axis, to say where the channels are")
        if reference is not None:
            reference = np.atleast_1d(in_unit("reference", reference, None))
            given = check.finite_array("reference", reference, allow_complex=True)
            reference = check.broadcast("reference", given, dims).flatten()
        if blocks:
            unknowns = Unknowns({name: tuple(block.dims) for name, block in blocks.items()})
            operator = BlockRow(blocks, unknowns, dimsd)
        placed = {"operator": operator, "reference": reference}
        if not is_prox_operator(penalty):
            penalty = checked_penalty("penalty", penalty)
            self.terms = (PenaltyTerm(penalty=penalty, grouped=grouped, gains=gains, **placed),)
        elif components is not None or channel_axis is not None:
            raise ValueError("components and channel_axis are not for a ProxOperator")
        else:
            self.terms = (ProximalTerm(function=penalty, **placed),)

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of the model; `()` if any will do."""
        return max((term.dims for term in self.terms), key=len, default=())

    def value(self, x: ArrayLike) -> float:
        """R(x)."""
        flat = self._checked(x)
        return sum(term.value(term.output(flat)) for term in self.terms)

    def diffusion(self, x: ArrayLike) -> Diffusion:
        """The regularizer frozen at x: L(x) = Dᴴ diag(ρ′(s)/s) D."""
        require_smooth(self.terms)
        flat = self._checked(x)
        return functools.reduce(Diffusion.__add__, (term.diffusion(flat) for term in self.terms))

    def gradient(self, x: ArrayLike) -> NDArray:
        """L(x)·(x − reference), shaped as x. An adaptive threshold counts as a constant."""
        require_smooth(self.terms)
        flat = self._checked(x)
        return np.reshape(sum(term.gradient(flat) for term in self.terms), np.shape(x))

    @staticmethod
    def of(terms: Iterable[Term]) -> "Regularizer":
        made = Regularizer.__new__(Regularizer)
        made.terms = tuple(terms)
        return made

    def _checked(self, x: ArrayLike) -> NDArray:
        array = check.finite_array("x", x, allow_complex=True)
        if self.dims and not check.fits(array.shape, self.dims):
            raise ValueError(f"x has shape {array.shape}, but the regularizer is for {self.dims}")
        return array.astype(check.working_dtype(array.dtype), copy=False).ravel()

    def __add__(self, other: Any) -> "Regularizer":
        if not (isinstance(other, Regularizer) or is_prox_operator(other)):
            return NotImplemented
        other = checked_regularizer(other)
        if self.dims and other.dims and not check.fits(self.dims, other.dims):
            raise ValueError(f"cannot add regularizers for shapes {self.dims} and {other.dims}")
        return Regularizer.of(self.terms + other.terms)

    def __radd__(self, other: int) -> "Regularizer":
        return self if other == 0 else NotImplemented  # `sum` starts from zero.

    def __mul__(self, factor: float) -> "Regularizer":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = check.non_negative("the factor of a regularizer", factor)
        return Regularizer.of(term.times(scale) for term in self.terms)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Regularizer":
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        return self * (1 / check.positive("the divisor of a regularizer", divisor))

    def __repr__(self) -> str:
        return " + ".join(
            f"{term.scale:g} * " * (term.scale != 1)
            + (f"Regularizer({term.operator!r}, {term!r})" if term.operator else repr(term))
            for term in self.terms
        )


def checked_regularizer(regularizer: Any) -> Regularizer:
    """From one of ours, a PyProximal operator, or a list of such to be added."""
    if check.is_list(regularizer) and regularizer:
        return functools.reduce(Regularizer.__add__, map(checked_regularizer, regularizer))
    if is_prox_operator(regularizer):
        return Regularizer.of([ProximalTerm(function=regularizer)])
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be Regularizer(operator, penalty), a Denoiser or a PyProximal "
            f"ProxOperator, got {regularizer!r}"
        )
    return regularizer


def _checked_blocks(given: Mapping, reference: Any) -> dict[Any, pylops.LinearOperator]:
    """`None` is the identity on an unknown that is shaped as the first block's output."""
    if reference is not None:
        raise ValueError("reference needs an operator on one unknown, not a dict")
    first = as_operator("the first block of operator", next(iter(given.values()), None))
    identity = pylops.Identity(tuple(first.dimsd), dtype="float32")
    blocks = {
        k: identity if D is None else as_operator(f"operator[{k!r}]", D) for k, D in given.items()
    }
    if len({block.shape[0] for block in blocks.values()}) > 1:
        shapes = {name: tuple(block.dimsd) for name, block in blocks.items()}
        raise ValueError(f"the blocks of operator must have outputs of one size, got {shapes}")
    return blocks


def _grouped(
    operator: pylops.LinearOperator, components: int | None
) -> tuple[pylops.LinearOperator, tuple[int, ...]]:
    """The operator, with the components along the first axis of its output; and that axis."""
    shape, size = _stack_shape(operator), operator.shape[0]
    if components is not None:
        if size % check.integer("components", components):
            raise ValueError(
                f"components must divide the {size} entries of the operator's output, "
                f"got {components}"
            )
        if components == 1:
            return operator, ()
        shape = tuple(operator.dimsd)
        shape = shape if shape[0] == components else (components, size // components)
    if shape is None:
        return operator, ()
    if shape != tuple(operator.dimsd):
        operator = pylops.Identity(shape, dtype="float32") @ operator
    return operator, (0,)


def _stack_shape(operator: pylops.LinearOperator) -> tuple[int, ...] | None:
    """`(k, *grid)` if the output is a stack of k components, which a flat factor does not undo."""
    if tuple(operator.dimsd[1:]) == tuple(operator.dims):
        return tuple(operator.dimsd)
    chain = factors(operator)
    outer = next((f for f in chain if not isinstance(f, pylops.Diagonal | pylops.Identity)), None)
    if outer is None or outer.shape[0] != operator.shape[0]:
        return None
    if outer is not operator:
        return _stack_shape(outer)
    scaled: Any = getattr(operator, "args", ())  # PyLops keeps (A, c) there for c·A.
    return _stack_shape(scaled[0]) if len(scaled) == 2 and np.isscalar(scaled[1]) else None


def _gains(weights: Sequence[float] | None, dimsd: tuple[int, ...], axis: int) -> NDArray:
    channels = dimsd[axis]
    given = np.ones(channels) if weights is None else check.finite_array("channel_weights", weights)
    if given.shape != (channels,) or given.min() < 0:
        raise ValueError(f"channel_weights must be {channels} numbers from 0 up, got {weights}")
    return given.astype(float).reshape([-1 if a == axis else 1 for a in range(len(dimsd))]) ** 2
