"""What a solution leaves of the data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.objective.data import slices
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.run import residual_of


def residual_at(problem: Problem, x: NDArray) -> NDArray:
    """data − prediction, flat, and zero where a datum is missing."""
    residual = -residual_of(problem, predict(problem.operator, x.ravel()))
    return residual if not problem.has_holes else residual * (problem.weights.ravel() > 0)


def in_data_shape(problem: Problem, residual: NDArray) -> Any:
    """With several sets of data, a list."""
    if not problem.terms:
        return residual.reshape(problem.data.shape)
    each = [
        residual[at].reshape(t.data.shape)
        for t, at in zip(problem.terms, slices(problem.terms), strict=True)
    ]
    return [r if r.imag.any() else r.real for r in each]


def weighted(problem: Problem, residual: NDArray) -> NDArray:
    """√weights·residual, as a picture if it is one; for counts, over the root of their mean."""
    if problem.loss == "poisson":
        residual = residual / np.sqrt(np.maximum(problem.data.ravel() - residual.real, 1))
    if problem.weights is not None:
        residual = residual * problem.weights.ravel() ** 0.5
    shape = problem.dims if problem.operator is None else tuple(problem.operator.dimsd)
    return residual.reshape(max(problem.data.shape, shape, key=len))


def noise_of_fit(problem: Problem, residual: NDArray, x: NDArray) -> float | None:
    """√(χ² / (m − n)) for m data and n unknowns; `None` if no data are spare."""
    spare = problem.count - as_real(x.ravel()).size / (1 + np.iscomplexobj(problem.data))
    return float(np.linalg.norm(residual) / spare**0.5) if spare > 0 else None
