"""Many sets of data under one small quadratic objective, with or without bounds.

They share its matrices, so one call fits them all at each β, and only the rule reads each alone.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.active_set import box_minima
from invgd.linalg.dense import gram
from invgd.linalg.sparse import dense
from invgd.objective.betas import is_rule
from invgd.objective.lower import Objective
from invgd.objective.problem import Problem
from invgd.solvers.beta import rules
from invgd.solvers.beta.choice import FEWEST_DATA
from invgd.solvers.beta.freedom import Reading
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.path import Stage, is_over, recorded
from invgd.solvers.fit import Fit, default_solver
from invgd.solvers.methods.structure import structure_of
from invgd.solvers.path import BetaPath

_MOST_UNKNOWNS = 300  # Beyond, a fit costs more than the set-up that this saves.
_PRECISION = 1e-12  # The least eigenvalue of the normal equations that counts, beside the largest.


def suits_batch(problem: Problem, objective: Objective) -> bool:
    is_plain = not (problem.terms or problem.unknowns or objective.sets.whole.raw)
    return bool(
        is_plain
        and objective.is_quadratic
        and not (objective.proximal or objective.is_nonlinear or problem.has_several_betas)
        and all(term.metric is None for term in objective.smooth)
        and problem.data.dtype.kind == "f"
        and math.prod(problem.dims) <= _MOST_UNKNOWNS
        and (objective.count >= FEWEST_DATA or not is_rule(problem.beta))
        and problem.sigma != 0
        and (found := structure_of(objective, np.zeros(math.prod(problem.dims))))
        and not any(matrix.is_complex for matrix in found.matrices)
        and not any(np.iscomplexobj(term.reference) for term in objective.smooth)
    )


class Batch:
    """½‖Ax − b‖² + ½β‖Dx − d‖², where the weights are within A, D and the rows b of `data`."""

    def __init__(self, objective: Objective, data: NDArray) -> None:
        self._objective, size = objective, math.prod(objective.dims)
        objective = objective.with_betas([1.0] * len(objective.betas))
        structure: Any = structure_of(objective, zero := np.zeros(size))
        self._matrix, *priors = (dense(matrix.rows) for matrix in structure.matrices)
        weights = np.ones(data.shape[1]) if objective.weights is None else objective.weights
        self._root = np.sqrt(weights, dtype=float)
        self._signals = np.where(
            weights, data - (0 if objective.background is None else objective.background), 0
        )
        self._A, self._b = self._root[:, None] * self._matrix, self._root * self._signals
        roots = [
            math.sqrt(t.scale * t.weight_at_zero) * D
            for t, D in zip(objective.smooth, priors, strict=True)
        ]
        self._D = np.vstack([*roots, zero])
        self._d = np.concatenate(
            [*(-D @ t.centred(zero) for t, D in zip(objective.smooth, roots, strict=True)), [0]]
        )
        self._grams, self._pulls = (gram(self._A, 1.0), gram(self._D, 1.0)), self._b @ self._A
        _, values, rows = np.linalg.svd(self._A, full_matrices=False)
        self._inner = (values[:, None] * rows)[values > 1e-8 * values[0]]
        self._ends = [end + zero for end in objective.bounds or (-np.inf, np.inf)]
        self._x = np.tile(objective.clipped(zero), (len(data), 1))

    def solutions(self, beta: Any) -> Iterator[dict[str, Any] | None]:
        """For each set, the fields of its `Result` and its doubts; `None` if it needs `solve`."""
        objective, sigma = self._objective, self._objective.sets.sigma
        if is_rule(beta):
            paths = list(self._paths(beta))
            betas = [path.chosen if path else 0.0 for path in paths]
            freedom = [
                self._fit(w, slice(k, k + 1))[0] if w else np.nan for k, w in enumerate(betas)
            ]
        else:
            paths, betas = [None] * len(self._x), [beta] * len(self._x)
            self._fit(beta, slice(1))
            self._x[1:] = self._x[0]  # The others' free entries are much the same.
            values = np.linalg.eigvalsh(self._grams[0] + beta * self._grams[1])
            is_clear = objective.bounds or values[0] > _PRECISION * values[-1]
            freedom = list(self._fit(beta, slice(None)) + (0 if is_clear else np.nan))
        residuals = (self._signals - self._x @ self._matrix.T) * (self._root > 0)
        squares, count = np.sum((residuals * self._root) ** 2, axis=1), objective.count
        for k, path in enumerate(paths):
            reading = Reading(squares[k], squares[k], count, freedom[k], count)
            given = sigma if not path or path.sigma else None
            shown = math.sqrt(reading.variance) if count - freedom[k] >= 0.5 else None
            yield (
                None
                if np.isnan(freedom[k])
                else {
                    "x": self._x[k].reshape(objective.dims),
                    "beta": betas[k],
                    "sigma": given or shown,
                    "freedom": freedom[k],
                    "score": reading.score(given and given**2),
                    "residual": residuals[k].reshape(objective.sets.whole.data.shape),
                    "doubts": rules.doubts(path, beta, sigma, None) if path else [],
                }
            )

    def _fit(self, beta: float, rows: Any) -> NDArray:
        """Move these rows' models to their minima. Returns their degrees of freedom."""
        hessian, x = self._grams[0] + beta * self._grams[1], self._x[rows]
        slopes = x @ hessian - self._pulls[rows] - beta * (self._d @ self._D)
        return box_minima(hessian, slopes, *self._ends, x, self._inner)

    def _paths(self, rule: Any) -> Iterator[BetaPath | None]:
        """Each from a flat model to where the walk would end, in strides of two octaves."""
        objective, count = self._objective, self._objective.count
        of_data, of_prior = (np.linalg.eigvalsh(each) for each in self._grams)
        beta = (
            100 * of_data[-1] / of_prior[of_prior > _PRECISION * of_prior[-1]].min(initial=np.inf)
        )
        table = []
        while beta * of_prior[-1] > _PRECISION * of_data[-1]:
            freedom = self._fit(beta, slice(None))
            squares = np.sum((self._x @ self._A.T - self._b) ** 2, axis=1)
            roughness = np.linalg.norm(self._x @ self._D.T - self._d, axis=1)
            table.append(
                (beta, squares.tolist(), freedom.tolist(), roughness.tolist(), self._x.copy())
            )
            beta /= 4
        fit = Fit.by(default_solver(objective), objective)
        gauge = Levelled(objective).trial(fit, self._x[0]).gauge
        for k in range(len(self._x)):
            stages = [
                Stage(
                    w,
                    Reading(r[k], r[k], count, df[k], count),
                    math.sqrt(r[k] / count),
                    s[k] ** 2 / 2,
                    s[k],
                    x[k],
                )
                for w, r, df, s, x in table
                if not math.isnan(df[k])
            ]
            path = _until_over(recorded(stages, gauge), gauge.sigma) if stages else None
            if path:
                path = replace(path, chosen=rules.chosen_by(rule, path))
                self._x[k] = path.models[np.searchsorted(path.beta[:-1], path.chosen)]
            yield path


def _until_over(whole: BetaPath, sigma: float | None) -> BetaPath | None:
    """Beyond the walk's end, chance could make a deeper minimum of the risk."""
    names = "beta", "misfit", "penalty", "freedom", "score", "noise", "models"
    risk = whole.risk
    is_lower = risk < np.minimum.accumulate(np.append(risk, np.inf)[:0:-1])[::-1] - 0.5
    # An end matters only where the risk rises, or rests, before it falls to a new low.
    for first in np.flatnonzero(~is_lower[1:-2] & is_lower[:-3])[::-1] + 1:
        parts = {name: getattr(whole, name)[first:] for name in names}
        path = replace(whole, risk=risk[first:] - risk[first:].min(), **parts)
        if is_over(path, sigma, is_robust=False):
            return path
    return whole if risk[2] < risk[0] + 6 else None
