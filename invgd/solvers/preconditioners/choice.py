"""Cheap inverses of the frozen Hessian AᴴWA + βL: by its diagonal, its spectrum, or multigrid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd import _checks as check
from invgd._kernels import fft, spectra
from invgd._kernels.vectors import as_real
from invgd.objective.penalties import Quadratic
from invgd.objective.spectral import SpectralState, fourier_axes
from invgd.objective.state import State
from invgd.objective.terms import FusedPenalty, PlainPenalty
from invgd.operators.base import Differences, as_operator, forward
from invgd.solvers.preconditioners.gram import Gram

# Relative to the largest, smaller eigenvalues are raised to this: rounding must not be amplified.
_FLOOR = 1e-6
# A multigrid hierarchy is reused until an entry of the diagonal has moved by this factor.
_DRIFT = 2.0
_EDGE_STEP = 0.25
# The side of a hole from which multigrid repays its set-up.
_WIDE_HOLE = 256
_MOST_DIRECTIONS, _MOST_STORED = 80, 4_000_000  # Of those, and their entries in all.
_HEAVY = 30  # The regularizer's mean curvature over the data's.
# An operator sees few directions if its effective rank is below this, and this share of them.
_LOW_RANK, _LOW_RANK_SHARE = 30, 0.1


#: What has been found out about a data term, which runs on the same operator and weights share.
Probes = dict[str, Any]


class Preconditioner:
    """The identity, and the base of the others."""

    follows_every_step = False

    def __init__(self, state: State, probes: Probes) -> None:
        self.state, self._probes = state, probes

    def refresh(self) -> None:
        """Follow the state's present weights."""

    def __call__(self, residual: NDArray) -> NDArray:
        return residual

    def diagonal_of_data(self) -> NDArray:
        return self._of_data("diagonal", Gram.diagonal)

    def spectrum_of_data(self) -> NDArray:
        axes = fourier_axes(self.state.problem)
        return self._of_data("spectrum", lambda gram: gram.spectrum(axes))

    def _of_data(self, name: str, approximate: Callable[[Gram], NDArray]) -> NDArray:
        """An approximation of the data term's Hessian, kept for as long as that stays."""
        state = self.state
        if name not in self._probes or state.data_term_varies:
            self._probes[name] = approximate(_data_gram(state)) * (not state.is_flow)
        return self._probes[name]

    def _gram(self, term: PlainPenalty | FusedPenalty) -> Gram:
        weights = term.part.spread(term.weights)
        return Gram(term.part.operator, weights, self.state.problem.dims, self.state.dtype)

    def diagonal(self) -> NDArray:
        total = self.diagonal_of_data().copy()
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
        probes_data = state.data_term_varies and state.problem.operator is not None
        return not probes_data and all(
            isinstance(t.part.operator, Differences) for t in state.penalties
        )

    def refresh(self) -> None:
        self._inverse = _inverted(self.diagonal())

    def __call__(self, residual: NDArray) -> NDArray:
        return residual * self._inverse


class Fourier(Preconditioner):
    _inverse: Any

    def refresh(self) -> None:
        state, axes = self.state, fourier_axes(self.state.problem)
        self._inverse = None  # Free it first: it may be half as large as the model.
        total = self._data_spectrum()
        for term in state.penalties:
            total = total + self._gram(term).spectrum(axes)
        # The identity lifts every eigenvalue, so only rounding sets a floor there.
        floor = (
            _FLOOR if state.problem.operator is not None else 10 * float(np.finfo(state.dtype).eps)
        )
        self._inverse, self._axes = _inverted(total, _FLOOR if state.is_flow else floor), axes
        if isinstance(state, SpectralState):
            self._inverse = np.broadcast_to(self._inverse, state.basis.dims).flatten()

    def _data_spectrum(self) -> NDArray:
        if not isinstance(state := self.state, SpectralState):
            return self.spectrum_of_data()
        return _data_gram(state).mean_weight() * (state.transfer.real**2 + state.transfer.imag**2)

    def __call__(self, residual: NDArray) -> NDArray:
        if isinstance(self.state, SpectralState):
            return spectra.multiply(residual, self._inverse, 1.0, np.empty_like(residual))
        shaped = residual.reshape(self.state.problem.dims)
        return fft.filtered(shaped, self._inverse, self._axes).ravel()


class LowRank(Preconditioner):
    """For an operator that sees few directions: the regularizer's spectrum, and those directions.

    The spectrum alone leaves all other directions with one eigenvalue, which a guess at the
    operator's spectrum or diagonal would smear.
    """

    def refresh(self) -> None:
        state = self.state
        self._axes = fourier_axes(state.problem)
        total: Any = sum(self._gram(term).spectrum(self._axes) for term in state.penalties)
        self._root: Any = 1.0
        if np.any(total):
            self._root = np.sqrt(_inverted(total + total[total > 0].min(), 1e-16), dtype=float)
        self._basis, self._shares = np.zeros((as_real(state.x).size, 0)), np.zeros(0)
        rank = min(_MOST_DIRECTIONS, state.x.size // 2, _MOST_STORED // state.x.size)
        # A bound cuts across the directions, and new weights would need new ones.
        if np.any(total) and rank and not (state.problem.bounds or state.data_term_varies):
            if "directions" not in self._probes:
                self._probes["directions"] = _data_gram(state).leading_factor(rank, self._half)
            scaled = [as_real(self._half(row)) for row in self._probes["directions"]]
            self._basis, sizes, _ = np.linalg.svd(np.transpose(scaled), full_matrices=False)
            self._shares = 1 - np.maximum(1 / (1 + sizes**2), _FLOOR**2)

    def __call__(self, residual: NDArray) -> NDArray:
        scaled = self._half(residual)
        as_real(scaled)[:] -= self._basis @ (self._shares * (as_real(scaled) @ self._basis))
        return self._half(scaled).astype(residual.dtype, copy=False)

    def _half(self, v: NDArray) -> NDArray:
        """Times the square root of the regularizer's inverse, in double precision."""
        v = v.astype(np.result_type(v.dtype, float))
        if np.ptp(self._root) <= 1e-6 * np.max(self._root):
            return v * np.max(self._root)
        return fft.filtered(v.reshape(self.state.problem.dims), self._root, self._axes).ravel()


class FourierWithEdges(Jacobi):
    """Fourier, which takes the weights as even, plus a local step where they are far lower."""

    def __init__(self, state: State, probes: Probes) -> None:
        super().__init__(state, probes)
        self._fourier, self._refreshes = Fourier(state, probes), 0

    def refresh(self) -> None:
        if is_refresh_due(self._refreshes):
            self._fourier.refresh()
        self._refreshes += 1
        diagonal = self.diagonal()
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
        diagonal, free = self.diagonal(), self.state.free
        if free is None and self._still_fits(diagonal):
            return
        # The flow's matrix is singular, and so is that of a flat image with missing data.
        shift = np.where(diagonal > 0, 1e-9 * diagonal, diagonal.max() or 1.0).astype(float)
        data = _diagonal_matrix(self.diagonal_of_data() + shift)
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
        super().__init__(state, {})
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


def make_preconditioner(
    choice: Any, state: State, multigrid: bool, probes: Probes | None = None
) -> Preconditioner:
    """The preconditioner that `choice` names. `"auto"` takes multigrid only if it is offered."""
    probes = {} if probes is None else probes
    if choice is None:
        return Preconditioner(state, probes)
    if not isinstance(choice, str):
        return Given(state, choice)
    # For the identity the choice is cheap, and depends on β.
    if choice == "auto" and ("kind" not in probes or state.problem.operator is None):
        probes["kind"] = _best_kind(Preconditioner(state, probes), multigrid)
    return (probes["kind"] if choice == "auto" else KINDS[choice])(state, probes)


def _best_kind(plain: Preconditioner, multigrid: bool) -> type[Preconditioner]:
    state = plain.state
    data = _data_gram(state)
    if state.problem.loss == "poisson" and state.problem.bounds:
        return Jacobi  # Its weights span decades.
    if data.blur() is not None:
        return Fourier
    diagonal = plain.diagonal_of_data()
    if data.operator is not None:
        if data.effective_rank() < min(_LOW_RANK, _LOW_RANK_SHARE * diagonal.size):
            return LowRank
        # Both approximations have the true trace, so the one that varies more has caught more.
        if _variation(plain.spectrum_of_data()) > 1.1 * _variation(diagonal):
            return FourierWithEdges
    elif _is_smoothed_heavily(plain):
        return Fourier
    has_hole = multigrid and _has_wide_hole(diagonal.reshape(state.problem.dims))
    return Multigrid if has_hole else Jacobi


def _is_smoothed_heavily(plain: Preconditioner) -> bool:
    """Whether quadratic differences far outweigh the data, so that their spectrum decides."""
    state = plain.state
    parts = [term.part for term in state.penalties]
    if state.is_flow or not all(
        isinstance(part.operator, Differences) and type(part.penalty) is Quadratic for part in parts
    ):
        return False
    return plain.diagonal().mean() > _HEAVY * plain.diagonal_of_data().mean()


def _has_wide_hole(diagonal: NDArray) -> bool:
    """Without multigrid, values creep into a hole in the data by one pixel an iteration."""
    from scipy.ndimage import minimum_filter

    missing = diagonal < 1e-3 * diagonal.mean()
    return bool(missing.any() and minimum_filter(missing, _WIDE_HOLE).any())


def _data_gram(state: State) -> Gram:
    return Gram(
        state.operator,
        state.loss.weights,
        state.problem.dims,
        state.dtype,
        not np.iscomplexobj(state.loss.data),
    )


def _variation(values: NDArray) -> float:
    return float(np.mean(np.square(values / (values.mean() or math.inf))))


def _inverted(values: NDArray, floor: float = _FLOOR) -> NDArray:
    return 1 / np.maximum(values, floor * values.max() or 1)
