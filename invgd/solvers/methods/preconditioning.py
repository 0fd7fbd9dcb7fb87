"""A preconditioner that follows the frozen weights of a descent from step to step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import spectra
from invgd.linalg.gram import Gram
from invgd.linalg.preconditioners.choice import FEW_DIRECTIONS, KINDS, closest, is_named, kind_of
from invgd.linalg.preconditioners.jacobi import scaling
from invgd.linalg.preconditioners.spectral import with_edges
from invgd.linalg.quadratic import DATA, PRIORS, Inverse, QuadraticForm
from invgd.objective.frozen.spectral import SpectralState
from invgd.objective.frozen.state import State
from invgd.objective.frozen.terms import FusedPenalty
from invgd.operators.base import Differences

_FLOOR = 1e-6  # Beside the largest eigenvalue: rounding must not be amplified.
_DRIFT = 2.0  # A multigrid hierarchy is reused until a diagonal entry has moved by this factor.
_WIDE_HOLE = 256  # The side of a hole in the data from which multigrid repays its set-up.
_HEAVY = 30  # The regularizer's mean curvature over the data's.


class FrozenInverse:
    """Of a state's frozen Hessian. Only if it `is_reused` often does multigrid repay its set-up."""

    def __init__(self, choice: Any, state: State, is_reused: bool) -> None:
        self._state = state
        self._space = state.objective.space(state.dtype)
        self._inverse: Any = None
        self._data: Any = None
        self._built_for: Any = None
        self._adds_edges = False
        form = self._form(of_priors=is_named(choice, "auto", "amg", "regularizer"))
        if is_named(choice, "auto"):
            choice = self._chosen(form, is_reused)
            self._adds_edges = choice in ("cosine", "fourier") and form.data.blur is None
            self._kind = KINDS[choice]
        else:
            self._kind = kind_of(choice, form)
        self._name = choice if isinstance(choice, str) else None

    @property
    def is_cheap_to_refresh(self) -> bool:
        """Whether it is local, and can follow the weights without probing an operator again."""
        state = self._state
        probes_data = state.data_term_varies and state.objective.operator is not None
        is_known = all(isinstance(each.term.operator, Differences) for each in state.penalties)
        return (self._name == "jacobi" or self._adds_edges) and is_known and not probes_data

    def refresh(self) -> None:
        if self._name is None and self._inverse:  # The identity, or the user's own.
            return
        if self._name in ("amg", "regularizer") and self._still_fits():
            return
        self._inverse = None  # Free it first: it may be half as large as the model.
        if self._name == "jacobi":
            self._inverse = scaling(self._form(of_priors=False).inverted(self._diagonal()))
        elif self._name == "fourier" and isinstance(self._state, SpectralState):
            self._inverse = _on_spectra(self._state, self._form())
        else:
            form = self._form(of_priors=self._name is not None)
            inverse = self._kind.build(form)
            self._inverse = with_edges(inverse, form) if self._adds_edges else inverse
        self._data.forget_probes()

    def __call__(self, residual: NDArray) -> NDArray:
        return self._inverse(residual)

    def _form(self, of_priors: bool = True) -> QuadraticForm:
        state = self._state
        if self._data is None or state.data_term_varies:
            is_real = not np.iscomplexobj(state.loss.data)
            self._data = Gram(state.operator, state.loss.weights, self._space, is_real)
        priors = map(self._gram, state.penalties if of_priors else ())
        terms = [
            (0.0 if state.objective.is_flow else 1.0, self._data),
            *((1.0, gram) for gram in priors),
        ]
        # The identity lifts every eigenvalue, so only rounding sets a floor there.
        is_lifted = state.objective.operator is None and not state.objective.is_flow
        floor = 10 * float(np.finfo(state.dtype).eps) if is_lifted else _FLOOR
        return QuadraticForm(terms, floor, state.free)

    def _chosen(self, form: QuadraticForm, is_reused: bool) -> str:
        state, data = self._state, form.data
        if state.objective.unknowns:
            return "amg"
        if state.loss.is_likelihood and state.objective.bounds:
            return "jacobi"  # Its weights span decades.
        if data.blur is not None:
            return "fourier"
        if data.effective_rank < min(FEW_DIRECTIONS, state.x.size / 10):
            return "regularizer"
        is_quadratic = all(each.term.is_quadratic for each in state.penalties)
        if data.operator is not None and (name := closest(form)) != "amg":
            return name
        if is_quadratic and not state.objective.is_flow:
            of_data, of_priors = (np.mean(form.total("diagonal", of)) for of in (DATA, PRIORS))
            if of_priors > _HEAVY * of_data:
                return closest(form)
        has_hole = is_reused and _has_wide_hole(data.diagonal.reshape(data.dims))
        return "amg" if has_hole else "jacobi"

    def _gram(self, each: Any) -> Gram:
        return Gram(each.term.operator, each.term.spread(each.weights), self._space)

    def _diagonal(self) -> NDArray:
        """By the fused kernels, where there are any."""
        total = self._form(of_priors=False).total("diagonal")
        for each in self._state.penalties:
            if isinstance(each, FusedPenalty) and isinstance(each.term.operator, Differences):
                each.loops.add_diagonal(each.weights, each.term.scale, total)
            else:
                total += self._gram(each).diagonal
        return total

    def _still_fits(self) -> bool:
        old, new = self._built_for, self._diagonal()
        fits = self._state.free is None and old is not None
        fits = fits and bool(np.all((new <= _DRIFT * old) & (old <= _DRIFT * new)))
        self._built_for = old if fits else new
        return fits


def _on_spectra(state: SpectralState, form: QuadraticForm) -> Inverse:
    """The Fourier preconditioner in Fourier coordinates, where it is a product."""
    total = form.data.mean_weight * (state.transfer.real**2 + state.transfer.imag**2)
    for _, gram in form.priors:
        total = total + gram.fourier_spectrum
    gains = np.broadcast_to(form.inverted(total), state.basis.dims).flatten()
    return lambda residual: spectra.multiply(residual, gains, 1.0, np.empty_like(residual))


def _has_wide_hole(diagonal: NDArray) -> bool:
    """Without multigrid, values creep into a hole in the data by one pixel an iteration."""
    from scipy.ndimage import minimum_filter

    missing = diagonal < 1e-3 * diagonal.mean()
    return bool(missing.any() and minimum_filter(missing, _WIDE_HOLE).any())
