"""What happens before the first step: the test of the adjoint, and the choice of a start."""

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._kernels import vectors
from invgd.objective.problem import Problem
from invgd.objective.terms import backward, forward
from invgd.operators._base import is_ours
from invgd.operators._blur import Blur

_ADJOINT_TOLERANCE = 2e-3


def starting_model(problem: Problem, x0: ArrayLike | None) -> NDArray:
    """A new flat array, whose type is the model's."""
    precision = problem.data.real.dtype
    wants_complex = any(
        part.operator.dtype.kind == "c" and is_ours(part.operator)
        for part in problem.regularizer._parts
    )
    if x0 is None:
        start = _default_start(problem)
    else:
        start = check.finite_array("x0", x0, allow_complex=True)
        if not check.fits(start.shape, problem.dims):
            raise ValueError(f"x0 has shape {start.shape}, but the model has shape {problem.dims}")
        if problem.real and np.iscomplexobj(start):
            raise ValueError("x0 is complex, but bounds or real=True make the model real")
    if not problem.real and (wants_complex or np.iscomplexobj(start)):
        return np.array(start, np.result_type(precision, 1j), order="C").ravel()
    return np.array(start.real, precision, order="C").ravel()


def _default_start(problem: Problem) -> NDArray:
    """The data if they look like a model, else their back-projection at its best scale."""
    operator, data = problem.operator, problem.data.ravel()
    weights = np.ones((), bool) if problem.weights is None else problem.weights.ravel()
    if problem._count < data.size:
        filled = np.where(weights, data, np.average(data, weights=weights))
    else:
        filled = data
    if operator is None or (isinstance(operator, Blur) and operator.dims == operator.dimsd):
        return _without_outliers(filled, problem.dims) if problem._is_robust else filled

    def cost(predicted: NDArray) -> float:
        return float(np.sum(weights * np.abs(predicted - data) ** 2, dtype=np.float64))

    projection = np.array(backward(operator, weights * data, problem.real))
    predicted = forward(operator, projection)
    power = float(np.sum(weights * np.abs(predicted) ** 2, dtype=np.float64))
    scale = vectors.dot(projection, projection) / power if power else 0.0
    best = cost(scale * predicted)
    same_kind = np.iscomplexobj(projection) == np.iscomplexobj(data)
    if same_kind and projection.size == data.size and cost(forward(operator, filled)) < best:
        return filled
    return scale * projection


def _without_outliers(data: NDArray, dims: tuple[int, ...]) -> NDArray:
    """A start that already fits the outliers would stay there, under a loss that is not convex."""
    from scipy.ndimage import median_filter

    if np.iscomplexobj(data):
        return _without_outliers(data.real, dims) + 1j * _without_outliers(data.imag, dims)
    width = 5 if sum(side > 4 for side in dims) <= 2 else 3
    return median_filter(data.reshape(dims), [width if side > 4 else 1 for side in dims]).ravel()


def check_adjoints(problem: Problem, dtype: np.dtype) -> None:
    """The dot test, on every operator that is not one of ours."""
    named = [("operator", problem.operator)]
    named += [("the regularizer's operator", part.operator) for part in problem.regularizer._parts]
    for name, operator in named:
        if operator is not None and not is_ours(operator):
            _dot_test(name, operator, dtype)


def _dot_test(name: str, operator: pylops.LinearOperator, dtype: np.dtype) -> None:
    random = np.random.default_rng(0)

    def noise(size: int, is_complex: bool) -> NDArray:
        values = random.standard_normal(size * (1 + is_complex), np.finfo(dtype).dtype)
        return values.view(np.result_type(dtype, 1j)) if is_complex else values

    x = noise(operator.shape[1], dtype.kind == "c")
    ax = np.array(forward(operator, x.copy()))
    y = noise(operator.shape[0], np.iscomplexobj(ax))
    try:
        ahy = backward(operator, y.copy(), real=dtype.kind != "c")
    except NotImplementedError:
        raise TypeError(f"{name} has no adjoint; the solvers need rmatvec too") from None
    check.require_finite(f"the output of {name}", ax)
    check.require_finite(f"the output of the adjoint of {name}", ahy)
    left, right = (
        float(np.sum((a * b.conj()).real, dtype=np.float64)) for a, b in ((ax, y), (x, ahy))
    )
    # Either side is a random number of this size, and may by chance be far smaller.
    typical = float(np.sqrt(np.sum(np.abs(ax) ** 2, dtype=np.float64)))
    if abs(left - right) > _ADJOINT_TOLERANCE * typical:
        raise ValueError(
            f"the adjoint of {name} is wrong: for random x and y, <Ax, y> = {left:.6g} but "
            f"<x, Aᴴy> = {right:.6g}. Solvers diverge on such a pair. Correct rmatvec, or pass "
            f"check_adjoint=False to solve if the mismatch is deliberate"
        )
