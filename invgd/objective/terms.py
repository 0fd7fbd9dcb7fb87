"""The terms of an objective while it is being solved.

Frozen at the current x, every term is a weighted quadratic. `Term` is all that a solver sees of it.
Vectors are flat. `Composed` puts any term behind a linear operator, and so builds the rest.
"""

import functools
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd._kernels import vectors, weights
from invgd._kernels.loops import Loops
from invgd.objective.penalties import Penalty, compiled_rule, is_compiled, value_and_weights
from invgd.objective.regularizer import Part
from invgd.operators._base import Differences, factors, is_ours


class Term:
    def freeze(self, x: NDArray) -> float:
        """Fix the weights at x, and return the term's value there."""
        raise NotImplementedError

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        """Write the gradient at the frozen x to `out`, or add it."""
        self.apply(x, out, add)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        """Write the frozen Hessian times v to `out`, or add it."""
        raise NotImplementedError

    def curvature(self, d: NDArray) -> float:
        """dᴴ·(frozen Hessian)·d."""
        raise NotImplementedError

    def moved(self, scale: float | None) -> None:
        """x has moved by `scale` times the d of the last `curvature`; or anyhow, if `None`."""


class Composed(Term):
    """`inner(Ax)`. It keeps Ax, and moves it with the Ad that the curvature needed anyway."""

    def __init__(
        self,
        operator: pylops.LinearOperator,
        inner: Term,
        complex_output: bool,
        point: NDArray | None = None,
    ) -> None:
        self.operator, self.inner = operator, inner
        self._complex_output = complex_output
        self._ours = is_ours(operator)
        self.point: Any = point
        self._direction: Any = None

    def freeze(self, x: NDArray) -> float:
        if self.point is None:
            self.point = self._forward(x)
        return self.inner.freeze(self.point)

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        flux = np.empty_like(self.point)
        self.inner.gradient(self.point, flux, add=False)
        self._backward(flux, out, add)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        output = self._forward(v)
        flux = np.empty_like(output)
        self.inner.apply(output, flux, add=False)
        self._backward(flux, out, add)

    def curvature(self, d: NDArray) -> float:
        self._direction = self._forward(d)
        return self.inner.curvature(self._direction)

    def moved(self, scale: float | None) -> None:
        if scale is None or self.point is None:
            self.point = None
        else:
            vectors.add_scaled(self.point, scale, self._direction)
        self._direction = None
        self.inner.moved(scale)

    def _forward(self, x: NDArray) -> NDArray:
        dtype = np.result_type(x.real.dtype, 1j if self._complex_output else 1.0)
        output = forward(self.operator, x)
        # Someone else's operator may return its input, or a buffer that it will write to again.
        return np.array(output, dtype, order="C", copy=None if self._ours else True)

    def _backward(self, flux: NDArray, out: NDArray, add: bool) -> None:
        pulled = backward(self.operator, flux, real=not np.iscomplexobj(out))
        if add:
            vectors.add_scaled(out, 1.0, np.ascontiguousarray(pulled, out.dtype))
        else:
            out[:] = pulled


def forward(operator: pylops.LinearOperator, x: NDArray) -> NDArray:
    """Ax. PyLops' real operators drop an imaginary part, so they get the two parts in turn."""
    return _in_kind(operator, operator.matvec, x)


def backward(operator: pylops.LinearOperator, y: NDArray, real: bool) -> NDArray:
    """Aᴴy; its real part is the adjoint for a real model."""
    x = _in_kind(operator, operator.rmatvec, y)
    return x.real if real else x


def _in_kind(operator: pylops.LinearOperator, product: Any, x: NDArray) -> NDArray:
    if is_ours(operator):
        return product(x)
    if operator.dtype.kind == "c":
        return product(x.astype(np.result_type(x.dtype, 1j), copy=False) if operator.clinear else x)
    if np.iscomplexobj(x) and operator.clinear:
        return product(x.real.copy()) + 1j * product(x.imag.copy())
    return product(x)


class PlainPenalty(Term):
    """A part of a regularizer, in NumPy, on the output of its operator."""

    def __init__(self, part: Part) -> None:
        self.part = part

    def freeze(self, x: NDArray) -> float:
        value, self.weights = self.part.weigh(self.part.magnitudes(x))
        self._spread = self.part.spread(self.weights)
        return self.part.scale * value

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        flux = self._flux(v)
        out[:] = out + flux if add else flux

    def curvature(self, d: NDArray) -> float:
        return vectors.dot(d, self._flux(d))

    def _flux(self, v: NDArray) -> NDArray:
        return (v.reshape(self.part.operator.dimsd) * self._spread).ravel()


class FusedPenalty(Term):
    """A part of a regularizer together with its operator, in compiled passes."""

    def __init__(self, part: Part, loops: Loops, dtype: np.dtype) -> None:
        self.part, self.loops = part, loops
        self.weights = np.empty(part.grid, dtype)

    def fixed_penalty(self, x: NDArray) -> Penalty | None:
        def mean() -> float:
            return self.loops.weigh(x, self.weights, weights.SUM_ONLY, 1.0) / self.weights.size

        return self.part.fixed_penalty(mean)

    def freeze(self, x: NDArray) -> float:
        weigh = functools.partial(self.loops.weigh, x, self.weights)
        penalty = self.fixed_penalty(x)
        if penalty is None:
            value, self.weights[...] = 0.0, 0
        elif is_compiled(penalty):
            value = weigh(*compiled_rule(penalty))
        else:
            weigh(weights.MAGNITUDE, 1.0)
            value, self.weights[...] = value_and_weights(penalty, self.weights)
        return self.part.scale * value

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        self.loops.diverge(v, self.weights, self.part.scale, out, add)

    def curvature(self, d: NDArray) -> float:
        return self.part.scale * self.loops.energy(d, self.weights)


def penalty_term(part: Part, dtype: np.dtype) -> tuple[Term, PlainPenalty | FusedPenalty]:
    """The term for a part on models of `dtype`, and the penalty in it that holds the weights."""
    head, *rest = factors(part.operator)
    real = np.finfo(dtype).dtype
    complex_output = dtype.kind == "c" or any(
        f.dtype.kind == "c" for f in [head, *rest] if not is_ours(f)
    )
    if isinstance(head, Differences) and is_ours(head) and part.grouped in ((0,), (0, 1)):
        loops = head._loops(part.gains.astype(real).ravel(), coupled=len(part.grouped) == 2)
        if loops is not None:
            fused = FusedPenalty(part, loops, real)
            if not rest:
                return fused, fused
            return Composed(
                functools.reduce(lambda a, b: a @ b, rest), fused, complex_output
            ), fused
    plain = PlainPenalty(part)
    return Composed(part.operator, plain, complex_output), plain


class Sum(Term):
    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms

    def freeze(self, x: NDArray) -> float:
        return sum(term.freeze(x) for term in self.terms)

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        for place, term in enumerate(self.terms):
            term.gradient(x, out, add or place > 0)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        for place, term in enumerate(self.terms):
            term.apply(v, out, add or place > 0)

    def curvature(self, d: NDArray) -> float:
        return sum(term.curvature(d) for term in self.terms)

    def moved(self, scale: float | None) -> None:
        for term in self.terms:
            term.moved(scale)
