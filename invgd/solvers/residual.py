"""What a solution leaves of the data."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.run import residual_of


def weighted_residual(problem: Problem, x: NDArray) -> NDArray:
    """√weights·(data − prediction), shaped as the data; for counts, over the root of their mean."""
    residual, data = (
        -residual_of(problem, predict(problem.operator, x.ravel())),
        problem.data.ravel(),
    )
    if problem.loss == "poisson":
        residual /= np.sqrt(np.maximum(data - residual.real, 1))
    if problem.weights is not None:
        residual *= problem.weights.ravel() ** 0.5
    shape = problem.dims if problem.operator is None else tuple(problem.operator.dimsd)
    return residual.reshape(max(problem.data.shape, shape, key=len))


def noise_of_fit(problem: Problem, residual: NDArray, x: NDArray) -> float | None:
    """√(χ² / (m − n)) for m data and n unknowns; `None` if no data are spare."""
    spare = problem.count - as_real(x.ravel()).size / (1 + np.iscomplexobj(problem.data))
    return float(np.linalg.norm(residual) / spare**0.5) if spare > 0 else None
