"""The plain form of every problem, which is all that the methods know."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from invgd.linalg.gram import Space
from invgd.linalg.matrices import Matrices
from invgd.objective.functions.bounds import BoundsTerm
from invgd.objective.functions.losses import LeastSquares, MakeLoss
from invgd.objective.sets import Sets
from invgd.objective.term import Term
from invgd.operators.blocks import Unknowns
from invgd.operators.nonlinear import NonlinearOperator, predict


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """loss(operator(x)) + Σ terms, on one flat model. All arrays are flat.

    The loss stands apart from the terms, since its operator is the one that is costly.
    """

    operator: Any  # Linear, nonlinear, or `None` for the identity.
    data: NDArray
    weights: NDArray | None
    background: NDArray | None
    make_loss: MakeLoss
    sets: Sets  # What those five were made from, for the layers that estimate noise levels.

    priors: tuple[tuple[Any, ...], ...]  # The terms that share each weight.
    betas: tuple[float, ...]
    bounds: tuple[Any, Any] | None
    dims: tuple[int, ...]
    unknowns: Unknowns | None = None
    is_real: bool = False  # Whether the model must be.
    is_flow: bool = False  # Whether the loss is left out, as in a diffusion.
    is_linearised: bool = False  # Whether the operator is a Jacobian, and will be replaced.
    is_lenient: bool = False  # Whether the adjoint, and so the gradient, may be a little off.
    matrices: Matrices  # All that are made from this share them.

    @functools.cached_property
    def terms(self) -> tuple[Any, ...]:
        """Weighted: the smooth ones, the others, and the bounds. A constraint needs no weight."""
        pairs = zip(self.priors, self.betas, strict=True)
        terms = [term.times(beta) for prior, beta in pairs for term in prior if term.scale]
        terms = [term for term in terms if term.scale or not (term.is_smooth or term.is_denoiser)]
        box = [BoundsTerm(low=self.bounds[0], high=self.bounds[1])] if self.bounds else []
        return (*sorted(terms, key=lambda term: not term.is_smooth), *box)

    @property
    def smooth(self) -> list[Any]:
        return [term for term in self.terms if term.is_smooth]

    @property
    def proximal(self) -> list[Any]:
        """The terms that have only a proximal step, without the bounds."""
        return list(self.terms[len(self.smooth) : -1 if self.bounds else None])

    @property
    def has_denoiser(self) -> bool:
        return any(term.is_denoiser for term in self.terms)

    @property
    def is_nonlinear(self) -> bool:
        return isinstance(self.operator, NonlinearOperator)

    @property
    def is_least_squares(self) -> bool:
        return self.make_loss is LeastSquares

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """But for its bounds and limits."""
        others = [*self.smooth, *self.proximal]
        return self.is_least_squares and all(term.is_quadratic or term.limits for term in others)

    @property
    def count(self) -> int:
        """Of the data that are not missing."""
        return self.sets.count

    def space(self, dtype: DTypeLike) -> Space:
        operators = [self.operator, *(term.operator for term in self.smooth)]
        return Space.coupled_by(operators, self.dims, np.dtype(dtype), self.unknowns)

    def loss(self, like: NDArray) -> LeastSquares:
        """A new one, for predictions in the precision of `like`, and complex if that is."""
        is_complex = np.iscomplexobj(like) or np.iscomplexobj(self.data)
        dtype, weights = np.result_type(like.real, 1j if is_complex else 1.0), self.weights
        if weights is not None and weights.dtype != bool:
            weights = weights.astype(like.real.dtype, copy=False)
        background = None if self.background is None else self.background.astype(dtype, copy=False)
        return self.make_loss(self.data.astype(dtype, copy=False), weights, background)

    def frozen_loss(self, output: NDArray) -> tuple[LeastSquares, float]:
        """At this output of the operator; and its value there."""
        loss = self.loss(output)
        return loss, loss.freeze(np.ascontiguousarray(output, loss.data.dtype))

    def penalty(self, x: NDArray) -> float:
        """The sum of the terms, without the constraints."""
        return sum(term.finite_value(term.output(x)) for term in self.terms)

    def output(self, x: NDArray) -> NDArray:
        return predict(self.operator, x)

    def residual(self, output: NDArray) -> NDArray:
        """The prediction less the data, for this output of the operator."""
        residual = output - self.data
        return residual if self.background is None else residual + self.background

    def squares(self, values: NDArray) -> float:
        """Σ weights·|values|²."""
        weights = 1.0 if self.weights is None else self.weights
        return float(np.sum(weights * np.abs(values) ** 2.0, dtype=float))

    def clipped(self, x: NDArray) -> NDArray:
        return x if self.bounds is None else self.terms[-1].prox(x, 1.0)

    def free_part(self, x: NDArray, gradient: NDArray) -> NDArray:
        """Without the entries that push against a bound."""
        if self.bounds is None:
            return gradient
        low, high = self.bounds
        return gradient * ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))

    def with_betas(self, betas: Sequence[float]) -> "Objective":
        return replace(self, betas=tuple(betas))

    def with_terms(self, terms: Sequence[Term], beta: float = 1.0) -> "Objective":
        """With these for all its priors."""
        return replace(self, priors=(tuple(terms),), betas=(beta,))

    def with_sets(self, sets: Sets) -> "Objective":
        return replace(self, **data_of(sets))


def data_of(sets: Sets) -> dict[str, Any]:
    """The fields of `Objective` that come from the data."""
    whole = sets.whole
    flat = {"weights": whole.weights, "background": whole.background}
    flat = {name: None if each is None else each.ravel() for name, each in flat.items()}
    loss = {"data": whole.working_data, "make_loss": sets.make_loss(), "sets": sets}
    return {"operator": whole.operator, **flat, **loss}
