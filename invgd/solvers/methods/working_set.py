"""A sparse model, by Newton's method on the few entries that are off their kink."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import NDArray

from invgd.linalg.backend import norm
from invgd.linalg.sparse import MOST_ENTRIES, known_matrix, least_bandwidth
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import Huber, weight_at
from invgd.objective.lower import Objective
from invgd.operators.base import backward, forward
from invgd.solvers import stopping
from invgd.solvers.loop import Run, WarmRun, finish
from invgd.solvers.methods.newton import NewtonRun
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import Ending, share_of

_FIRST_SIZE, _MOST_SIZE, _MOST_ROUNDS = 100, 1500, 30


def may_select(solver: Any, objective: Objective, x: NDArray) -> bool:
    is_allowed = solver._may_select and solver.tol and objective.operator is not None
    return bool(is_allowed and not objective.is_linearised and entrywise_terms(objective, x))


def entrywise_terms(objective: Objective, x: NDArray) -> list[tuple[NDArray, Any]]:
    """Each term as a factor on each entry and a penalty on it; none, unless one has a kink."""
    found = []
    for term in objective.smooth + objective.proximal:
        if term.reference is not None or (factors := _diagonal_of(term.operator, x.size)) is None:
            return []
        if term.is_smooth:
            if term.metric is not None or term.groups is not None:
                return []
            if not (term.is_quadratic or _is_like_huber(term.fixed_penalty(lambda: 1.0))):
                return []
        elif (slopes := term.kink_slopes(x)) is None:
            return []
        found.append((factors if term.is_smooth else factors * slopes, term))
    has_zero = not objective.clipped(np.zeros_like(x)).any()
    is_kinked = any(not term.is_quadratic and factors.all() for factors, term in found)
    return found if is_kinked and has_zero else []


def _is_like_huber(penalty: Any) -> bool:
    """Whether it is a parabola and then a line, the same for every entry."""
    if np.size(penalty.weight(np.ones(1))) > 1 or not (edge := _edge_of(penalty)) > 0:
        return False
    s = edge * np.array([0.5, 1, 2, 100])
    return np.allclose(penalty.weight(s) / weight_at(penalty, 0.0), edge / s.clip(edge))


def _edge_of(penalty: Any) -> float:
    """Its last slope over its first curvature."""
    return 1e30 * weight_at(penalty, 1e30) / weight_at(penalty, 0.0)


def _diagonal_of(operator: Any, size: int) -> NDArray | None:
    if operator is None or (type(operator) is pylops.Identity and operator.shape[0] == size):
        return np.ones(size)
    if operator.shape != (size, size) or least_bandwidth(operator):
        return None
    if (matrix := known_matrix(operator, may_probe=False)) is None:
        return None
    count = matrix.count_nonzero() if scipy.sparse.issparse(matrix) else np.count_nonzero(matrix)
    return np.abs(matrix.diagonal()) if count == np.count_nonzero(matrix.diagonal()) else None


class WorkingSetRun(WarmRun):
    """A step solves for the entries that the gradient pulls hardest, and the set grows as needed.

    The others lie within the rounding of the kink, where each is −gradient / curvature. That holds
    only while the kink is far stiffer than the data, and else another method takes over.
    """

    is_exact, may_diverge, unfinished = True, False, stopping.OUT_OF_STEPS

    def __init__(
        self, solver: Any, objective: Objective, x0: NDArray, is_near: bool = False
    ) -> None:
        """It starts from zero, unless `x0` is near the solution."""
        super().__init__(solver, objective)
        is_kept = is_near * (np.abs(x0) > 0.01 * np.abs(x0).max())
        self._dtype, self._x = x0.dtype, is_kept * x0.astype(np.result_type(x0, float))
        self._least_mean = 1e-6 * float(np.abs(rough_model(objective, x0)).mean()) or 1.0
        self._columns: dict[int, NDArray] = {}
        self._begin()

    def _begin(self) -> None:
        self._terms, self._has_failed = entrywise_terms(self.objective, self._x), False
        self._freeze()

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "WorkingSetRun":
        other = copy.copy(self)
        Run.__init__(other, self.solver, objective)
        other._begin()
        return other

    def selection(self) -> tuple[NDArray, ...] | None:
        """The next set; the other entries, and their output. `None` if this method will not do."""
        gradient, is_off = self._data_gradient, self._is_off(self._x)
        pulls = np.abs(self.objective.free_part(self._x, gradient)) / self._slopes
        pulls[is_off] = np.inf
        size = min(max(_FIRST_SIZE, 2 * int(is_off.sum())), int(np.sum(pulls > 1))) or 1
        most = _MOST_SIZE / (4 if np.iscomplexobj(self._x) else 1)  # Those take many more steps.
        if size > min(most, MOST_ENTRIES / self._output.size) or self.count >= _MOST_ROUNDS:
            return None
        chosen = np.sort(np.argpartition(-pulls, size - 1)[:size])
        x = self.objective.clipped(-gradient / self._stiffness * (pulls <= 1))
        x[chosen] = 0
        others = forward(self.objective.operator, x)
        of_data, of_kinks = self._weights * np.abs(others) ** 2, self._stiffness * np.abs(x) ** 2
        return None if of_data.sum() > of_kinks.sum() / 2 else (chosen, x, others)

    def step(self) -> Ending | None:
        if not (selection := self.selection()):
            self._has_failed = True
            return stopping.BARELY_DETERMINED
        objective, before, (chosen, x, others) = self.objective, self._x, selection
        small = self._restricted(chosen, others)
        self._inner = NewtonRun(self.solver, small, before[chosen])
        if x.dtype.kind != "c":
            self._inner.rounding, self._inner.damping = 0.0, 1e-12
        # The next round corrects what a second step on a quadratic would.
        is_once = objective.is_least_squares and small.bounds
        x[chosen] = finish(self._inner, until=lambda run: is_once and run.count).x
        self._x = x
        self._freeze(self._inner.residual() - objective.residual(0 * others))
        moved = norm(x - before)
        self.record(
            step=moved,
            misfit=math.sqrt(self._loss.squared_misfit / objective.count),
            change=moved / (norm(x) or math.inf),
            objective=self._of_loss + objective.penalty(self._exact_zeros()),
        )
        return None

    def ending(self) -> Ending | None:
        return stopping.SOLVED if self.optimality < self.solver.tol / 10 else None

    def sequel(self, ending: Ending | None) -> Run | None:
        if not self._has_failed:
            return None
        solver = replace(self.solver, max_iter=self.solver.max_iter - self.count, _may_select=False)
        return solver.start(self.objective, self.model())

    def model(self) -> NDArray:
        return self._exact_zeros().astype(self._dtype)

    def residual(self) -> NDArray:
        return self.objective.residual(self._output)

    def leverages(self) -> NDArray:
        return self._inner.leverages()

    def _freeze(self, output: NDArray | None = None) -> None:
        """Take the gradient, and each penalty with the threshold that it has at x."""
        x, objective = self._x, self.objective
        self._output = objective.output(x) if output is None else output
        self._loss, self._of_loss = objective.frozen_loss(self._output)
        self._weights = 1.0 if self._loss.weights is None else self._loss.weights
        flux = np.empty_like(self._loss.data)
        self._loss.gradient(self._output.astype(flux.dtype), flux)
        self._data_gradient = backward(objective.operator, flux, real=not np.iscomplexobj(x))
        self._penalties, weights = [], np.zeros(x.size)
        self._stiffness, self._slopes = np.zeros(x.size), np.zeros(x.size)
        for factors, term in self._terms:
            s = factors * np.abs(x)
            mean = max(float(s.mean()), self._least_mean * float(factors.mean()))
            penalty = term.fixed_penalty(lambda m=mean: m) if term.is_smooth else Huber(1e-5 * mean)
            self._penalties.append(penalty)
            weights += term.scale * factors**2 * penalty.weight(s)
            self._stiffness += term.scale * factors**2 * weight_at(penalty, 0.0)
            if not term.is_quadratic:
                self._slopes += term.scale * factors * weight_at(penalty, 0.0) * _edge_of(penalty)
        left = objective.free_part(x, self._data_gradient + weights * x)
        self.optimality = share_of(norm(left), norm(weights * x))

    def _is_off(self, x: NDArray) -> NDArray:
        return np.abs(x) * self._stiffness > 1.001 * self._slopes

    def _exact_zeros(self) -> NDArray:
        """A term that is not smooth has no rounding for its entries to lie in."""
        if not self.objective.proximal:
            return self._x
        return self._x * self._is_off(self._x)

    def _restricted(self, chosen: NDArray, others: NDArray) -> Objective:
        """The objective on the `chosen` entries. The prediction of the `others` is a background."""
        objective, terms = self.objective, []
        for (factors, term), penalty in zip(self._terms, self._penalties, strict=True):
            operator = pylops.MatrixMult(scipy.sparse.diags_array(factors[chosen], format="csr"))
            own = {"operator": operator, "penalty": penalty, "scale": term.scale}
            terms.append(PenaltyTerm(grouped=(), gains=np.ones(1), **own))
        columns = self._columns_of(chosen)
        return replace(
            objective.with_terms(terms),
            operator=pylops.MatrixMult(columns, dtype=columns.dtype),
            data=objective.data.astype(np.result_type(objective.data, others)),
            background=others + (0 if objective.background is None else objective.background),
            bounds=self._bounds_of(chosen),
            dims=chosen.shape,
            unknowns=None,
        )

    def _bounds_of(self, chosen: NDArray) -> Any:
        """On one side of its kink, a real entry's penalty is smooth. So each keeps to its side."""
        x, gradient = self._x[chosen], self._data_gradient[chosen]
        ends = self.objective.bounds or (-np.inf, np.inf)
        low, high = (np.broadcast_to(end, self._x.size)[chosen] for end in ends)
        is_off, slopes = self._is_off(self._x)[chosen], self._slopes[chosen]
        if np.iscomplexobj(x) or not np.all(is_off | (np.abs(gradient) > slopes)):
            return self.objective.bounds and (low, high)
        is_up, edges = np.where(is_off, x, -gradient) > 0, slopes / self._stiffness[chosen]
        return np.where(is_up, edges.clip(max=high), low), np.where(
            is_up, high, -edges.clip(max=-low)
        )

    def _columns_of(self, chosen: NDArray) -> NDArray:
        if (matrix := held_columns(self.objective, self._x)) is not None:
            return matrix[:, chosen]
        for j in set(chosen.tolist()) - self._columns.keys():
            unit = np.eye(1, self._x.size, j, self._x.dtype)[0]
            self._columns[j] = np.array(forward(self.objective.operator, unit))
        return np.array([self._columns[j] for j in chosen]).T


def held_columns(objective: Objective, x: NDArray) -> Any:
    """The operator's matrix, if it is real and costs no products."""
    if np.iscomplexobj(x):
        return None
    matrix = objective.matrices.of(objective.operator, x.astype(float), most=0, is_costly=True)
    return None if matrix is None or matrix.is_complex else matrix.rows
