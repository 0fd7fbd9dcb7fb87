"""Cheap inverses of the frozen Hessian AᴴWA + βL: by its diagonal, its spectrum, or multigrid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd import _checks as check
from invgd._kernels import fft, spectra
from invgd.objective.state import State
from invgd.objective.terms import FusedPenalty, PlainPenalty, forward
from invgd.operators._base import Differences, as_operator
from invgd.solvers._structure import Gram

# Relative to the largest, smaller eigenvalues are raised to this: rounding must not be amplified.
_FLOOR = 1e-6
# A multigrid hierarchy is reused until an entry of the diagonal has moved by this factor.
_DRIFT = 2.0
_EDGE_STEP = 0.25
# The side of a hole from which multigrid repays its set-up.
_WIDE_HOLE = 256


class Preconditioner:
    """The identity, and the base of the others."""

    follows_every_step = False

    def __init__(self, state: State) -> None:
        self.state = state
        self._kept: Any = None

    def refresh(self) -> None:
        """Follow the state's present weights."""

    def __call__(self, residual: NDArray) -> NDArray:
        return residual

    def _of_data(self, approximate: Callable[[Gram], NDArray]) -> NDArray:
        """An approximation of the data term's Hessian, kept for as long as its weights stay."""
        if self._kept is None or self.state.loss.varies:
            self._kept = approximate(_data_gram(self.state)) * (not self.state.is_flow)
        return self._kept

    def _gram(self, term: PlainPenalty | FusedPenalty) -> Gram:
        weights = term.part.spread(term.weights)
        return Gram(term.part.operator, weights, self.state.problem.dims, self.state.dtype)

    def _diagonal(self) -> NDArray:
        total = self._of_data(Gram.diagonal).copy()
        for term in self.state.penalties:
            if isinstance(term, FusedPenalty) and isinstance(term.part.operator, Differences):
                term.loops.add_diagonal(term.weights, term.part.scale, total)
            else:
                total += self._gram(term).diagonal()
        return total


class Jacobi(Preconditioner):
    @property
    def follows_every_step(self) -> bool:  # type: ignore[override]
        """Unless that would mean probing an operator again at every step."""
        state = self.state
        probes_data = state.loss.varies and state.problem.operator is not None
        return not probes_data and all(
            isinstance(t.part.operator, Differences) for t in state.penalties
        )

    def refresh(self) -> None:
        self._inverse = _inverted(self._diagonal())

    def __call__(self, residual: NDArray) -> NDArray:
        return residual * self._inverse


class Fourier(Preconditioner):
    _inverse: Any

    def refresh(self) -> None:
        state, axes = self.state, self.state.fourier_axes
        self._inverse = None  # Free it first: it may be half as large as the model.
        if state.basis is None:
            total = self._of_data(lambda gram: gram.spectrum(axes))
        else:
            total = _data_gram(state).mean_weight() * (
                state.transfer.real**2 + state.transfer.imag**2
            )
        for term in state.penalties:
            total = total + self._gram(term).spectrum(axes)
        self._inverse = _inverted(total)
        if state.basis is not None:
            self._inverse = np.broadcast_to(self._inverse, state.basis.dims).flatten()

    def __call__(self, residual: NDArray) -> NDArray:
        state = self.state
        if state.basis is not None:
            return spectra.multiply(residual, self._inverse, 1.0, np.empty_like(residual))
        shaped = residual.reshape(state.problem.dims)
        return fft.filtered(shaped, self._inverse, state.fourier_axes).ravel()


class FourierWithEdges(Jacobi):
    """Fourier, which takes the weights as even, plus a local step where they are far lower."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._fourier, self._refreshes = Fourier(state), 0

    def refresh(self) -> None:
        if is_refresh_due(self._refreshes):
            self._fourier.refresh()
        self._refreshes += 1
        diagonal = self._diagonal()
        self._inverse = _inverted(diagonal) - 2 / float(diagonal.mean() or 1)
        self._inverse = _EDGE_STEP * np.maximum(self._inverse, 0)

    def __call__(self, residual: NDArray) -> NDArray:
        return self._fourier(residual) + super().__call__(residual)


def is_refresh_due(count: int) -> bool:
    """Averages of the weights settle, so steps 0, 1, 2, 4, 8, … will do."""
    return count & (count - 1) == 0


class Multigrid(Preconditioner):
    """A Ruge–Stüben V-cycle on βL plus the diagonal of the data term."""

    _built_for: Any = None

    def refresh(self) -> None:
        diagonal, free = self._diagonal(), self.state.free
        if free is None and self._still_fits(diagonal):
            return
        # The flow's matrix is singular, and so is that of a flat image with missing data.
        shift = np.where(diagonal > 0, 1e-9 * diagonal, diagonal.max() or 1.0).astype(float)
        data = _diagonal_matrix(self._of_data(Gram.diagonal) + shift)
        matrix = sum((self._gram(term).matrix() for term in self.state.penalties), data)
        if free is not None:  # An entry held by a bound is cut off from its neighbours.
            keep = _diagonal_matrix(free)
            matrix = keep @ matrix @ keep + _diagonal_matrix(matrix.diagonal() * ~free)
        self._cycle, self._built_for = _v_cycle(matrix), diagonal

    def _still_fits(self, diagonal: NDArray) -> bool:
        old = self._built_for
        return old is not None and bool(
            np.all((diagonal <= _DRIFT * old) & (old <= _DRIFT * diagonal))
        )

    def __call__(self, residual: NDArray) -> NDArray:
        result = self._cycle @ residual.real.astype(float)
        if np.iscomplexobj(residual):
            result = result + 1j * (self._cycle @ residual.imag.astype(float))
        return result.astype(residual.dtype)


def _diagonal_matrix(values: NDArray) -> scipy.sparse.csr_array:
    return scipy.sparse.diags_array(values.astype(float), format="csr")


def _v_cycle(matrix: scipy.sparse.csr_array) -> Any:
    import pyamg  # Slow to import, and most solves do without it.

    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    hierarchy = pyamg.ruge_stuben_solver(
        scipy.sparse.csr_array((matrix.data, *indices), shape=matrix.shape),
        # With weights that jump at edges, the second pass cuts the iterations to a third.
        CF=("RS", {"second_pass": True}),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=100,
        coarse_solver="splu",
    )
    return hierarchy.aspreconditioner()


class Given(Preconditioner):
    def __init__(self, state: State, operator: Any) -> None:
        super().__init__(state)
        self._operator = as_operator("preconditioner", operator)
        if self._operator.shape != (state.x.size,) * 2:
            raise ValueError(
                f"preconditioner has shape {self._operator.shape}, but the model has "
                f"{state.x.size} entries"
            )

    def __call__(self, residual: NDArray) -> NDArray:
        result = forward(self._operator, residual)
        return np.array(result if np.iscomplexobj(residual) else result.real, residual.dtype)


KINDS = {"amg": Multigrid, "fourier": Fourier, "jacobi": Jacobi}


def checked_preconditioner(choice: Any) -> None:
    if isinstance(choice, str):
        check.one_of("preconditioner", choice, ["auto", *KINDS])
    elif choice is not None:
        as_operator("preconditioner", choice)


def works_on_spectra(choice: Any) -> bool:
    return choice is None or (isinstance(choice, str) and choice in ("auto", "fourier"))


def make_preconditioner(choice: Any, state: State, multigrid: bool) -> Preconditioner:
    """The preconditioner that `choice` names. `"auto"` takes multigrid only if it is offered."""
    if choice is None:
        return Preconditioner(state)
    if not isinstance(choice, str):
        return Given(state, choice)
    return (_best_kind(state, multigrid) if choice == "auto" else KINDS[choice])(state)


def _best_kind(state: State, multigrid: bool) -> type[Preconditioner]:
    data = _data_gram(state)
    if state.problem.loss == "poisson":  # Its weights span decades, which a spectrum cannot follow.
        return Jacobi
    if data.blur() is not None:
        return Fourier
    diagonal = data.diagonal()
    # Both approximations have the true trace, so the one that varies more has caught more.
    if data.operator is not None and _variation(
        data.spectrum(state.fourier_axes)
    ) > 1.1 * _variation(diagonal):
        return FourierWithEdges
    return (
        Multigrid if multigrid and _has_wide_hole(diagonal.reshape(state.problem.dims)) else Jacobi
    )


def _has_wide_hole(diagonal: NDArray) -> bool:
    """Without multigrid, values creep into a hole in the data by one pixel an iteration."""
    from scipy.ndimage import minimum_filter

    missing = diagonal < 1e-3 * diagonal.mean()
    return bool(missing.any() and minimum_filter(missing, _WIDE_HOLE).any())


def _data_gram(state: State) -> Gram:
    return Gram(state.problem.operator, state.loss.weights, state.problem.dims, state.dtype)


def _variation(values: NDArray) -> float:
    return float(np.mean(np.square(values / (values.mean() or math.inf))))


def _inverted(values: NDArray) -> NDArray:
    return 1 / np.maximum(values, _FLOOR * values.max() or 1)
