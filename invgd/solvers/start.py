"""The model that a solve starts from."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.linalg.backend import dot, random_signs
from invgd.objective.lower import Objective
from invgd.operators.base import backward, forward, is_ours
from invgd.operators.blur import Blur
from invgd.operators.differences import is_even
from invgd.operators.nonlinear import linearised


def starting_model(objective: Objective, x0: ArrayLike | None, finds_level: bool = True) -> NDArray:
    """A new flat array, whose type is the model's.

    With `finds_level`, the start moves with the data if a constant is added to the model.
    """
    precision, dims = objective.data.real.dtype, objective.dims
    is_complex = getattr(objective.operator, "is_complex", False) or any(
        (term.operator.dtype.kind == "c" and is_ours(term.operator))
        or np.iscomplexobj(term.reference)
        for term in objective.smooth
    )
    if x0 is None:
        start = _default_start(objective, finds_level)
    else:
        start = check.finite_array("x0", x0, allow_complex=True)
        if not check.fits(start.shape, dims):
            raise ValueError(f"x0 has shape {start.shape}, but the model has shape {dims}")
        if objective.is_real and np.iscomplexobj(start):
            raise ValueError("x0 is complex, but bounds or real=True make the model real")
    if not objective.is_real and (is_complex or np.iscomplexobj(start)):
        return np.array(start, np.result_type(precision, 1j), order="C").ravel()
    return np.array(start.real, precision, order="C").ravel()


def _default_start(objective: Objective, finds_level: bool) -> NDArray:
    """The data if they look like a model, else their back-projection at its best scale."""
    operator, reference = objective.operator, _reference(objective)
    if objective.is_nonlinear:
        return objective.clipped(
            np.zeros(operator.shape[1]) + (0 if reference is None else reference)
        )
    data = filled = _signal(objective)
    if objective.weights is not None and objective.count < data.size:
        filled = np.where(objective.weights, data, np.average(data, weights=objective.weights))
    if operator is None or (isinstance(operator, Blur) and operator.dims == operator.dimsd):
        return filled
    if objective.unknowns:  # One that starts with another's signal is slow to give it up.
        return 0 * _back_projected(objective, None) + (0 if reference is None else reference)

    finds_level &= not objective.sets.whole.is_likelihood  # A level would light up a dark field.
    base = _level(objective, data) if reference is None and finds_level else reference
    start = _back_projected(objective, base)
    is_alike = np.iscomplexobj(start) == np.iscomplexobj(data) and start.size == data.size
    if is_alike and objective.smooth and base is None:
        return min(start, filled, key=lambda x: objective.squares(forward(operator, x) - data))
    return start


def flat_start(objective: Objective, start: NDArray) -> NDArray:
    """A model that costs the regularizer nothing. A nonlinear model may need its own start."""
    if objective.is_nonlinear:
        return start
    if (reference := _reference(objective)) is not None:
        return np.array(reference if np.iscomplexobj(start) else reference.real, start.dtype)
    level, priors = np.full_like(start, start.mean()), objective.smooth + objective.proximal
    return level * (objective.has_denoiser or not any(t.output(level).any() for t in priors))


def rough_model(objective: Objective, start: NDArray) -> NDArray:
    """A model about as rough as the solution: the start, or a step on from a flat one."""
    outputs = (term.output(start).any() for term in objective.smooth)
    is_flat = not (any(outputs) if objective.smooth else np.any(start != start[0]))
    if not (is_flat or objective.is_nonlinear):
        return start
    rough = _back_projected(
        objective, start if objective.smooth or objective.is_nonlinear else None
    )
    return (rough if np.iscomplexobj(start) else rough.real).astype(start.dtype)


def _signal(objective: Objective) -> NDArray:
    return objective.data if objective.background is None else objective.data - objective.background


def _weighted(objective: Objective, values: NDArray) -> NDArray:
    return values if objective.weights is None else objective.weights * values


def _reference(objective: Objective) -> Any:
    references = [term.reference for term in objective.smooth if term.reference is not None]
    reference: Any = references[0] if references else None
    for other in references[1:] if objective.unknowns else ():
        reference = np.where(reference, reference, other)
    return reference


def _back_projected(objective: Objective, base: Any) -> NDArray:
    """The best model on the line of steepest descent of the squared misfit, from `base` or zero."""
    step = _signal(objective) - (0 if base is None else objective.output(base))
    if (operator := linearised(objective.operator, base)) is not None:
        step = np.array(backward(operator, _weighted(objective, step), objective.is_real))
        power = objective.squares(forward(operator, step))
        step *= dot(step, step) / power if power else 0
    return step if base is None else base + step


def _level(objective: Objective, data: NDArray) -> NDArray | None:
    """The constant model that fits best, if the regularizer ignores a constant."""
    operator, others = objective.operator, [term.operator for term in objective.smooth]
    ones = np.ones(operator.shape[1], data.real.dtype)
    if not others or any(forward(D, ones).any() for D in others):
        return None
    if not any(map(is_even, others)):  # An entry that no prior touches stays at zero.
        draw = np.random.default_rng(0).standard_normal
        ones *= np.any([backward(D, draw(D.shape[0]), real=False) for D in others], axis=0)
    usual = objective.squares(forward(operator, random_signs(ones.size, ones.dtype)))
    if (power := objective.squares(seen := forward(operator, ones))) <= 1e-3 * usual:
        return None  # The data do not tell the level either.
    level = np.sum(_weighted(objective, seen.conj() * data)) / power
    is_real = np.isrealobj(level) or np.isrealobj(backward(operator, data, objective.is_real))
    return (level.real if is_real else level) * ones
