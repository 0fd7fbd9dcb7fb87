"""The model that a solve starts from."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._kernels import vectors
from invgd._kernels.vectors import random_signs
from invgd.objective.problem import Problem
from invgd.operators.base import backward, forward, is_ours
from invgd.operators.blur import Blur
from invgd.operators.differences import is_even
from invgd.operators.nonlinear import NonlinearOperator, predict


def starting_model(problem: Problem, x0: ArrayLike | None, *, finds_level: bool = True) -> NDArray:
    """A new flat array, whose type is the model's.

    With `finds_level`, the start moves with the data if a constant is added to the model.
    """
    precision = problem.data.real.dtype
    wants_complex = any(
        (part.operator.dtype.kind == "c" and is_ours(part.operator))
        or np.iscomplexobj(part.reference)
        for part in problem.parts
    )
    if x0 is None:
        start = _default_start(problem, finds_level)
    else:
        start = check.finite_array("x0", x0, allow_complex=True)
        if not check.fits(start.shape, problem.dims):
            raise ValueError(f"x0 has shape {start.shape}, but the model has shape {problem.dims}")
        if problem.real and np.iscomplexobj(start):
            raise ValueError("x0 is complex, but bounds or real=True make the model real")
    if not problem.real and (wants_complex or np.iscomplexobj(start)):
        return np.array(start, np.result_type(precision, 1j), order="C").ravel()
    return np.array(start.real, precision, order="C").ravel()


def _default_start(problem: Problem, finds_level: bool) -> NDArray:
    """The data if they look like a model, else their back-projection at its best scale."""
    operator, data = problem.operator, problem.data.ravel()
    reference = _reference(problem)
    if isinstance(operator, NonlinearOperator):
        zeros = np.zeros(operator.shape[1], complex if operator.is_complex else float)
        start = zeros if reference is None else zeros + reference
        return start if problem.bounds is None else start.clip(*problem.bounds)
    weights = np.ones((), bool) if problem.weights is None else problem.weights.ravel()
    if problem.background is not None:
        data = data - problem.background.ravel()
    filled = (
        np.where(weights, data, np.average(data, weights=weights)) if problem.has_holes else data
    )
    if operator is None or (isinstance(operator, Blur) and operator.dims == operator.dimsd):
        return _without_outliers(filled, problem.dims) if problem.is_robust else filled

    if problem.unknowns:  # One that starts with another's signal is slow to give it up.
        zeros = np.zeros_like(back_projected(problem, None))
        return zeros if reference is None else zeros + reference
    base = reference
    if base is None and finds_level and problem.loss != "poisson":
        base = _level(problem, data)
    start = back_projected(problem, base)
    same_kind = np.iscomplexobj(start) == np.iscomplexobj(data)
    if same_kind and start.size == data.size and problem.parts and base is None:
        costs = [
            np.sum(weights * np.abs(forward(operator, x) - data) ** 2) for x in (start, filled)
        ]
        return filled if costs[1] < costs[0] else start
    return start


def flat_start(problem: Problem, start: NDArray) -> NDArray:
    """A model that costs the regularizer nothing. A nonlinear model may need its own start."""
    if isinstance(problem.operator, NonlinearOperator):
        return start
    if (reference := _reference(problem)) is not None:
        return np.array(reference if np.iscomplexobj(start) else reference.real, start.dtype)
    level = np.full_like(start, start.mean())
    is_free = problem.has_denoiser or not any(p.output(level).any() for p in problem.all_parts)
    return level * is_free


def _reference(problem: Problem) -> Any:
    references = [part.reference for part in problem.parts if part.reference is not None]
    reference: Any = references[0] if references else None
    for other in references[1:] if problem.unknowns else ():
        reference = np.where(reference, reference, other)
    return reference


def rough_model(problem: Problem, start: NDArray) -> NDArray:
    """A model about as rough as the solution: the start, or a step on from a flat one."""
    outputs = (part.output(start).any() for part in problem.parts)
    is_flat = not (any(outputs) if problem.parts else np.any(start != start[0]))
    is_nonlinear = isinstance(problem.operator, NonlinearOperator)
    if is_flat or is_nonlinear:
        base = start if problem.parts or is_nonlinear else None
        rough = back_projected(problem, base)
        return (rough if np.iscomplexobj(start) else rough.real).astype(start.dtype)
    return start


def back_projected(problem: Problem, base: Any) -> NDArray:
    """The best model on the line of steepest descent of the squared misfit, from `base` or zero."""
    operator, left = problem.operator, problem.data.ravel()
    weights = np.ones((), bool) if problem.weights is None else problem.weights.ravel()
    if problem.background is not None:
        left = left - problem.background.ravel()
    if base is not None:
        left = left - predict(operator, base)
    if isinstance(operator, NonlinearOperator):
        operator = operator.linearised(base)
    elif operator is None:
        return left if base is None else base + left
    projection = np.array(backward(operator, weights * left, problem.real))
    power = float(np.sum(weights * np.abs(forward(operator, projection)) ** 2, dtype=np.float64))
    step = vectors.dot(projection, projection) / power * projection if power else 0 * projection
    return step if base is None else base + step


def _level(problem: Problem, data: NDArray) -> NDArray | None:
    """The constant model that fits best, if the regularizer ignores a constant."""
    ones = np.ones(problem.operator.shape[1], data.real.dtype)
    if not problem.parts or any(forward(part.operator, ones).any() for part in problem.parts):
        return None
    ones[~_is_smoothed(problem)] = 0
    weights = np.ones((), bool) if problem.weights is None else problem.weights.ravel()
    signs = random_signs(ones.size, ones.dtype)
    others = np.sum(weights * np.abs(forward(problem.operator, signs)) ** 2, dtype=np.float64)
    seen = forward(problem.operator, ones)
    power = np.sum(weights * np.abs(seen) ** 2, dtype=np.float64)
    if power <= 1e-3 * others:  # The data do not tell the level either.
        return None
    level = np.sum(weights * seen.conj() * data) / power
    if np.iscomplexobj(level) and not np.iscomplexobj(
        backward(problem.operator, data, problem.real)
    ):
        level = level.real
    return level * ones


def _is_smoothed(problem: Problem) -> NDArray:
    """For each entry of the model, whether the regularizer touches it."""
    operators = [part.operator for part in problem.parts]
    if any(map(is_even, operators)):
        return np.ones(problem.operator.shape[1], bool)
    draw = np.random.default_rng(0).standard_normal
    return np.any([backward(D, draw(D.shape[0]), real=False) for D in operators], axis=0)


def _without_outliers(data: NDArray, dims: tuple[int, ...]) -> NDArray:
    """A start that already fits the outliers would stay there, under a loss that is not convex."""
    from scipy.ndimage import median_filter

    if np.iscomplexobj(data):
        return _without_outliers(data.real, dims) + 1j * _without_outliers(data.imag, dims)
    width = 5 if sum(side > 4 for side in dims) <= 2 else 3
    return median_filter(data.reshape(dims), [width if side > 4 else 1 for side in dims]).ravel()
