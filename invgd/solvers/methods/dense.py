"""The true Hessian of a small problem, as a dense real matrix.

A complex vector counts as its real and imaginary parts in turn.
"""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.objective.losses import LeastSquares
from invgd.objective.part import Part
from invgd.objective.state import State
from invgd.objective.terms import PlainPenalty
from invgd.operators.base import matrix_of
from invgd.operators.nonlinear import NonlinearOperator, predict
from invgd.solvers.methods.box import Inverse
from invgd.solvers.preconditioners.choice import Probes

_NUDGE = 1e-7  # Of a magnitude, for the derivative of its weight.
_SPARSE = 0.05  # The share of entries below which a matrix is kept sparse.


class DenseHessian:
    """Where the frozen Hessian takes a penalty's weight as constant, this one follows it."""

    def __init__(self, state: State, probes: Probes) -> None:
        self._state, self._probes = state, probes
        # For each penalty, what the last matrix was made of; and the slopes that it then predicted.
        self._frozen: dict[int, tuple[Any, Part, NDArray, NDArray, NDArray]] = {}
        self._slopes: dict[int, NDArray] = {}

    def matrix(self, damping: float) -> NDArray:
        """With at least this share of the frozen curvature kept, in every direction."""
        state = self._state
        is_constant = type(state.loss) is LeastSquares and not state.data_term_varies
        if not (is_constant and "data's Hessian" in self._probes):
            self._probes["data's Hessian"] = self._of_data(damping)
        total = self._probes["data's Hessian"].copy()
        for number, term in enumerate(state.penalties):
            if f"prior {number}" not in self._probes:
                self._probes[f"prior {number}"] = real_matrix(term.part.operator, state.x)
            point = term.point if isinstance(term, PlainPenalty) else term.part.output(state.x)
            matrix = self._probes[f"prior {number}"]
            total += self._of_penalty(number, matrix, term.part, point, term.weights, None, damping)
        return total

    def took(self, move: NDArray) -> None:
        """Note the slopes that the last matrix predicts after this move of x."""
        for number, (rows, part, v, weights, flattening) in self._frozen.items():
            shape = tuple(part.operator.dimsd)
            change = np.ascontiguousarray(rows @ as_real(move)).view(v.dtype).reshape(shape)
            along = _share_along(part, change, v).reshape(part.weights_shape)
            kept = change - flattening.reshape(part.weights_shape) * along * v
            self._slopes[number] = weights.reshape(part.weights_shape) * (v + kept)

    def _of_penalty(
        self,
        number: int,
        rows: Any,
        part: Part,
        point: NDArray,
        weights: NDArray,
        given: Any,
        damping: float,
    ) -> NDArray:
        flattening = _flattening(part, point, damping)
        if flattening.any():
            v = point.reshape(part.operator.dimsd)
            if number in self._slopes:
                agreement = _share_along(
                    part, self._slopes[number], v * weights.reshape(part.weights_shape)
                )
                flattening = flattening * agreement.clip(-1, 1).ravel()
            self._frozen[number] = rows, part, v.copy(), weights.copy(), flattening
        return _of_penalty(
            rows,
            part,
            point,
            part.spread(weights if given is None else given * weights),
            flattening,
        )

    def influence(self) -> NDArray:
        """G, for which GᵀG is the sensitivity of the weighted fit to the weighted data."""
        state, rows = self._state, self._jacobian()
        self._slopes.clear()
        free = slice(None) if state.free is None else state.free
        inverse = Inverse(self.matrix(1e-9)[free][:, free])
        weights = self._data_weights()
        for where, term in state.loss.penalties:  # An outlier has no influence.
            flattening = _flattening(term.part, term.point, 0.0)
            weights.reshape(state.loss.data.size, -1)[where] *= 1 - flattening[:, None]
        return inverse.half(_dense(rows)[:, free].T * np.sqrt(weights))

    def _jacobian(self) -> Any:
        state = self._state
        if "operator" not in self._probes or isinstance(state.problem.operator, NonlinearOperator):
            is_complex = np.iscomplexobj(state.loss.data)
            self._probes["operator"] = real_matrix(state.operator, state.x, is_complex)
        return self._probes["operator"]

    def _data_weights(self) -> NDArray:
        loss = self._state.loss
        weights = np.ones(loss.data.size) if loss.weights is None else loss.weights.astype(float)
        return np.repeat(weights, 1 + np.iscomplexobj(loss.data))

    def _of_data(self, damping: float) -> NDArray:
        rows, weights, total = self._jacobian(), self._data_weights(), 0
        places = np.arange(len(weights)).reshape(self._state.loss.data.size, -1)
        for number, (where, term) in enumerate(self._state.loss.penalties):
            own = places[where].ravel()
            total += self._of_penalty(
                -1 - number, rows[own], term.part, term.point, term.weights, term.given, damping
            )
            weights[own] = 0
        return (
            total + _gram(rows, weights) if weights.any() else total + _gram(rows[:0], weights[:0])
        )


def real_matrix(operator: Any, x: NDArray, as_complex: bool = False) -> Any:
    """Dense or sparse, from models like x to the operator's output. `None` is the identity."""
    matrix: Any
    held = scipy.sparse.eye_array(x.size, format="csr") if operator is None else matrix_of(operator)
    if held is not None and not (as_complex or np.iscomplexobj(x) or held.dtype.kind == "c"):
        is_sparse = scipy.sparse.issparse(held)
        matrix = scipy.sparse.csr_array(held, dtype=float) if is_sparse else np.asarray(held, float)
    else:
        columns = [_column(operator, x, number, as_complex) for number in range(as_real(x).size)]
        starts = np.cumsum([0, *(len(rows) for _, rows, _ in columns)])
        values, rows = (np.concatenate([column[i] for column in columns]) for i in (0, 1))
        matrix = scipy.sparse.csc_array((values, rows, starts), (columns[0][2], len(columns)))
    count = matrix.nnz if scipy.sparse.issparse(matrix) else np.count_nonzero(matrix)
    is_sparse = count < _SPARSE * np.prod(matrix.shape)
    return scipy.sparse.csr_array(matrix) if is_sparse else _dense(matrix)


def _column(
    operator: Any, x: NDArray, number: int, as_complex: bool
) -> tuple[NDArray, NDArray, int]:
    """The entries that are not zero, their rows, and the number of rows."""
    unit = np.zeros_like(x)
    as_real(unit)[number] = 1
    output = predict(operator, unit)
    column = as_real(np.array(output, complex if as_complex or np.iscomplexobj(output) else float))
    rows = np.flatnonzero(column).astype(np.int32)
    return column[rows], rows, column.size


def _of_penalty(
    rows: Any, part: Part, point: NDArray, spread: NDArray, flattening: NDArray
) -> NDArray:
    """The frozen Hessian, less what the weights give up along each group's own direction."""
    shape, width = tuple(part.operator.dimsd), rows.shape[0] // point.size

    def per_row(values: NDArray) -> NDArray:
        return np.repeat(np.broadcast_to(values, shape).ravel(), width)

    weights = per_row(spread).astype(float)
    if not flattening.any():
        return _gram(rows, weights)
    if flattening.size == len(weights):  # Each group is one number.
        return _gram(rows, weights * (1 - flattening))
    groups = per_row(np.arange(flattening.size).reshape(part.weights_shape))
    v = as_real(point.astype(complex if width == 2 else float))
    pulls = scipy.sparse.csr_array((weights * v, (groups, np.arange(len(v)))))
    energy = pulls @ v
    shares = np.divide(flattening, energy, out=np.zeros_like(energy), where=energy > 0)
    return _gram(rows, weights) - _gram(pulls @ rows, shares)


def _share_along(part: Part, u: NDArray, v: NDArray) -> NDArray:
    """For each group, u·v / v·v."""
    inner, power = ((part.gains * (w * v.conj()).real).sum(axis=part.grouped) for w in (u, v))
    return np.divide(inner, power, out=np.zeros_like(inner), where=power > 0)


def _flattening(part: Part, point: NDArray, damping: float) -> NDArray:
    """For each group, 1 − ρ″/w: 0 where the penalty is quadratic, and 1 where it is straight."""
    s = part.magnitudes(point)
    if (penalty := part.penalty_for(s)) is None:
        return np.zeros(s.size)
    here, there = (np.broadcast_to(penalty.weight(f * s), s.shape) for f in (1, 1 + _NUDGE))
    ratio = np.divide(there, here, out=np.ones_like(s), where=here > 0).ravel()
    flattening = (1 - ratio) * (1 + _NUDGE) / _NUDGE
    return np.where(flattening > 1 - max(damping, 1e-7), 1 - damping, flattening)


def _gram(rows: Any, weights: NDArray) -> NDArray:
    if scipy.sparse.issparse(rows):
        scaled = rows.copy()
        scaled.data *= np.repeat(weights, np.diff(rows.indptr))
        return (rows.T @ scaled).toarray()
    return (rows.T * weights) @ rows


def _dense(matrix: Any) -> NDArray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
