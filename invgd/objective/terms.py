"""The terms of an objective while it is being solved.

Frozen at the current x, every term is a weighted quadratic. `Term` is all that a solver sees of it.
Vectors are flat. `Composed` puts any term behind a linear operator, and so builds the rest.
"""

import functools
import math
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd._kernels import shrinkage, vectors, weights
from invgd._kernels.loops import Loops
from invgd._kernels.threads import run
from invgd.objective.part import Part
from invgd.objective.penalties import Penalty, compiled_rule, is_compiled, value_and_weights
from invgd.operators.base import Differences, backward, factors, forward, is_ours
from invgd.operators.differences import Stencil
from invgd.operators.nonlinear import NonlinearOperator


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
    """`inner(Ax)`. It keeps Ax, and moves it with the Ad that the curvature needed anyway.

    `as_complex` makes a real output complex, as complex data need.
    """

    def __init__(self, operator: Any, inner: Term, as_complex: bool = False) -> None:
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
            vectors.add_scaled(self.point, scale, self._direction)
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
            vectors.add_scaled(out, 1.0, np.ascontiguousarray(pulled, out.dtype))
        else:
            out[:] = pulled


class Linearised(Composed):
    """`inner(F(x))` for a nonlinear F. Frozen, F is its Jacobian."""

    _returns_new = False
    _jacobian: Any

    def __init__(self, model: NonlinearOperator, inner: Term, as_complex: bool) -> None:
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


class Centred(Term):
    """`inner(x − centre)`."""

    def __init__(self, inner: Term, centre: NDArray) -> None:
        self.inner, self._centre = inner, centre

    def freeze(self, x: NDArray) -> float:
        self._point = x - self._centre
        return self.inner.freeze(self._point)

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        self.inner.gradient(self._point, out, add)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        self.inner.apply(v, out, add)

    def curvature(self, d: NDArray) -> float:
        return self.inner.curvature(d)

    def moved(self, scale: float | None) -> None:
        self.inner.moved(scale)


class PlainPenalty(Term):
    """A part of a regularizer, in NumPy, on the output of its operator plus a `shift`.

    The shift moves its centre. `given` are factors on each magnitude's penalty.
    """

    def __init__(self, part: Part, given: NDArray | None = None) -> None:
        self.part, self.given = part, given
        self.shift: Any = None

    def freeze(self, x: NDArray) -> float:
        self.point = x if self.shift is None else x + self.shift
        value, self.weights = self.part.weigh_output(self.point)
        if self.given is not None:
            values = self.part.penalty.value(self.part.magnitudes(self.point))
            value = np.sum(self.given * values, dtype=np.float64)
        self.spread = self.part.spread(
            self.weights if self.given is None else self.given * self.weights
        )
        self.value = self.part.scale * float(value)
        return self.value

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        self.apply(self.point, out, add)

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        if add:
            out += self._flux(v)
        else:
            shape = self.part.operator.dimsd
            np.multiply(v.reshape(shape), self.spread, out=out.reshape(shape))

    def curvature(self, d: NDArray) -> float:
        return vectors.dot(d, self._flux(d))

    def _flux(self, v: NDArray) -> NDArray:
        return (v.reshape(self.part.operator.dimsd) * self.spread).ravel()


class FusedPenalty(Term):
    """A part of a regularizer together with its operator, in compiled passes."""

    def __init__(self, part: Part, loops: Loops, dtype: np.dtype) -> None:
        self.part, self.loops = part, loops
        self.weights = np.empty(part.grid, dtype)

    def mean_magnitude(self, x: NDArray) -> float:
        return self.loops.weigh(x, self.weights, weights.SUM_ONLY, 1.0) / self.weights.size

    def fixed_penalty(self, x: NDArray) -> Penalty | None:
        return self.part.fixed_penalty(lambda: self.mean_magnitude(x))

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
        self.value = self.part.scale * value
        return self.value

    def apply(self, v: NDArray, out: NDArray, add: bool) -> None:
        self.loops.diverge(v, self.weights, self.part.scale, out, add)

    def curvature(self, d: NDArray) -> float:
        return self.part.scale * self.loops.energy(d, self.weights)


class SplitPenalty(FusedPenalty):
    """A Huber term that each freezing replaces by an even quadratic round its shrunk output."""

    relaxation = 1.8

    def __init__(self, part: Part, loops: Loops, dtype: np.dtype) -> None:
        super().__init__(part, loops, np.finfo(dtype).dtype)
        self.weights.fill(1 / part.softness)
        stencil: Any = part.operator
        gains = part.gains.astype(self.weights.dtype).ravel()
        rows: Any = Stencil.loops(stencil, gains, coupled=len(part.grouped) == 2)
        self._rows = rows
        self._carried = np.zeros((stencil.dimsd[0], *self._rows.shape), dtype)
        self._pull: Any = None

    def freeze(self, x: NDArray) -> float:
        part, rows, ahead = self.part, self._rows, 1 if self._pull is None else self.relaxation
        penalty: Any = part.penalty
        settings = (
            penalty.threshold,
            part.softness,
            part.scale / part.softness,
            ahead,
            self.relaxation,
        )
        self._pull = np.zeros_like(x)
        arrays = x.reshape(rows.shape), self._carried, rows.tables
        self.value = part.scale * run(
            shrinkage.shrink, rows.count, 2 * x.size * rows.cost, *arrays,
            tuple(map(self.weights.dtype.type, settings)), self._pull.reshape(rows.shape),
            least=2 * rows.lag, apart=True,
        )  # fmt: skip
        return self.value

    def gradient(self, x: NDArray, out: NDArray, add: bool) -> None:
        if add:
            vectors.add_scaled(out, 1.0, self._pull)
        else:
            out[:] = self._pull


def penalty_term(part: Part, dtype: np.dtype) -> tuple[Term, PlainPenalty | FusedPenalty]:
    """The term for a part on models of `dtype`, and the penalty in it that holds the weights."""
    head, *rest = factors(part.operator)
    real, loops = np.finfo(dtype).dtype, None
    if part.grouped in ((0,), (0, 1)) and isinstance(head, Differences) and is_ours(head):
        loops = head.loops(part.gains.astype(real).ravel(), coupled=len(part.grouped) == 2)
    penalty: PlainPenalty | FusedPenalty
    term: Term
    if loops is None:
        penalty = PlainPenalty(part)
        term = Composed(part.operator, penalty)
    else:
        term = penalty = (
            SplitPenalty(part, loops, dtype) if part.softness else FusedPenalty(part, loops, real)
        )
        if rest:
            term = Composed(functools.reduce(lambda a, b: a @ b, rest), penalty)
    if part.reference is not None:
        centre = part.reference if dtype.kind == "c" else part.reference.real
        term = Centred(term, centre.astype(dtype))
    return term, penalty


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
