"""The terms of an objective while it is being solved.

Frozen at the current x, every term is a weighted quadratic. A descent sees it as a `Frozen`.
Vectors are flat. `Composed` puts any term behind a linear operator, and so builds the rest.
"""

import functools
import math
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd._kernels import weights
from invgd._kernels.loops import Loops
from invgd.linalg import backend
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import (
    Penalty,
    compiled_rule,
    is_compiled,
    value_and_weights,
)
from invgd.operators.base import Differences, backward, factors, forward, is_ours
from invgd.operators.nonlinear import NonlinearOperator


class Frozen:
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


class Composed(Frozen):
    """`inner(Ax)`. It keeps Ax, and moves it with the Ad that the curvature needed anyway.

    `as_complex` makes a real output complex, as complex data need.
    """

    def __init__(self, operator: Any, inner: Any, as_complex: bool = False) -> None:
        self.operator, self.inner = operator, inner
        self._as_complex, self._is_real = as_complex, False
        self.point: Any = None
        self._direction: Any = None

    def keep(self, output: NDArray, x: NDArray) -> None:
        """Spare the first product, since Ax is known."""
        self.point = self._kept(output, x)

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
            backend.add_scaled(self.point, scale, self._direction)
        self._direction = None
        self.inner.moved(scale)

    def _forward(self, x: NDArray) -> NDArray:
        return self._kept(forward(self.operator, x), x)

    def _kept(self, output: NDArray, x: NDArray) -> NDArray:
        self._is_real = not np.iscomplexobj(output)
        dtype = np.result_type(x.real.dtype, 1.0 if self._is_real and not self._as_complex else 1j)
        # Someone else's operator may return its input, or a buffer that it will write to again.
        return np.array(output, dtype, order="C", copy=None if self._returns_new else True)

    @functools.cached_property
    def _returns_new(self) -> bool:
        return is_ours(self.operator)

    def _backward(self, flux: NDArray, out: NDArray, add: bool) -> None:
        flux = np.ascontiguousarray(flux.real) if self._is_real else flux
        pulled = backward(self.operator, flux, real=not np.iscomplexobj(out))
        if add:
            backend.add_scaled(out, 1.0, np.ascontiguousarray(pulled, out.dtype))
        else:
            out[:] = pulled


class Linearised(Composed):
    """`inner(F(x))` for a nonlinear F. Frozen, F is its Jacobian."""

    _returns_new = False
    _jacobian: Any

    def __init__(self, model: NonlinearOperator, inner: Any, as_complex: bool) -> None:
        self._model = model
        super().__init__(None, inner, as_complex)

    @property
    def operator(self) -> pylops.LinearOperator:
        if self._jacobian is None:  # Not at once: a step that is cut back needs none.
            self._jacobian = self._model.linearised(self._x)
        return self._jacobian

    @operator.setter
    def operator(self, jacobian: pylops.LinearOperator | None) -> None:
        self._jacobian = jacobian

    def freeze(self, x: NDArray) -> float:
        if self.point is None:
            with np.errstate(all="ignore"):  # A long step may leave F's domain, and is cut back.
                self.point = self._kept(self._model(x).ravel(), x)
            self._x, self._jacobian = x, None
        return self.inner.freeze(self.point) if np.isfinite(self.point).all() else math.inf

    def moved(self, scale: float | None) -> None:
        super().moved(None)


class Centred(Frozen):
    """`inner(x − centre)`."""

    def __init__(self, inner: Any, centre: NDArray) -> None:
        self.inner, self.centre = inner, centre

    def freeze(self, x: NDArray) -> float:
        self._point = x - self.centre
        return self.inner.freeze(self._point)

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        self.inner.gradient(self._point, out, add)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        self.inner.apply(v, out, add)

    def curvature(self, d: NDArray) -> float:
        return self.inner.curvature(d)

    def moved(self, scale: float | None) -> None:
        self.inner.moved(scale)


class PlainPenalty(Frozen):
    """A penalty term in NumPy, on the output of its operator."""

    def __init__(self, term: PenaltyTerm) -> None:
        self.term = term

    def freeze(self, x: NDArray) -> float:
        value, self.weights = self.term.weigh_output(x)
        self._spread, self.value = self.term.spread(self.weights), self.term.scale * value
        return self.value

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        """It is always behind its operator, so it never adds."""
        shape = self.term.operator.dimsd
        np.multiply(v.reshape(shape), self._spread, out=out.reshape(shape))

    def curvature(self, d: NDArray) -> float:
        self.apply(d, flux := np.empty_like(d), add=False)
        return backend.dot(d, flux)


class FusedPenalty(Frozen):
    """A penalty term together with its operator, in compiled passes."""

    def __init__(self, term: PenaltyTerm, loops: Loops, dtype: np.dtype) -> None:
        self.term, self.loops = term, loops
        self.weights = np.empty(term.grid, dtype)

    def mean_magnitude(self, x: NDArray) -> float:
        return self.loops.weigh(x, self.weights, weights.SUM_ONLY, 1.0) / self.weights.size

    def fixed_penalty(self, x: NDArray) -> Penalty | None:
        return self.term.fixed_penalty(lambda: self.mean_magnitude(x))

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
        self.value = self.term.scale * value
        return self.value

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        self.loops.diverge(v, self.weights, self.term.scale, out, add)

    def curvature(self, d: NDArray) -> float:
        return self.term.scale * self.loops.energy(d, self.weights)


def frozen_penalty(term: PenaltyTerm, dtype: np.dtype) -> tuple[Frozen, Any]:
    """The whole term on models of `dtype`, and the piece of it that holds the weights."""
    head, *rest = factors(term.operator)
    real, loops = np.finfo(dtype).dtype, None
    if term.grouped in ((0,), (0, 1)) and isinstance(head, Differences) and is_ours(head):
        loops = head.loops(term.gains.astype(real).ravel(), coupled=len(term.grouped) == 2)
    penalty: Frozen = PlainPenalty(term) if loops is None else FusedPenalty(term, loops, real)
    rest = [term.operator] if loops is None else rest
    whole = Composed(functools.reduce(lambda a, b: a @ b, rest), penalty) if rest else penalty
    if term.reference is not None:
        centre = term.reference if dtype.kind == "c" else term.reference.real
        whole = Centred(whole, centre.astype(dtype))
    return whole, penalty


class Sum(Frozen):
    def __init__(self, terms: list[Any]) -> None:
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
