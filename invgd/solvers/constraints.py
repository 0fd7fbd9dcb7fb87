"""Making a model obey its constraints, which a splitting solver meets only to its tolerance."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm, random_signs
from invgd.objective.functions.proximal import ProximalTerm
from invgd.objective.lower import Objective
from invgd.operators.base import backward
from invgd.solvers.stopping import share_of

_STRICT = 1e-8  # A violation that counts as none, beside the size of what is constrained.
_CLEAR = 1e-4  # One that is more than a proximal step's own error.
_OUT_OF_REACH = 1e4  # A distance, beside the size of x.
_MOST_STEPS = 2000
_NO_WEIGHT = 1e-60  # PyProximal refuses zero.


def obeying(objective: Objective, x: NDArray, steps: int = _MOST_STEPS) -> tuple[NDArray, bool]:
    """A model near the flat x that obeys the bounds and every constraint; and whether it does.

    L-BFGS minimises f = ½ Σ‖Dx − projection(Dx)‖² / ‖D‖², which costs no product with the user's
    operator. If the sets are convex, no model nearer than 2f / ‖∇f‖ lies in them all.
    """
    from scipy.optimize import Bounds, minimize

    start = x.astype(np.result_type(x, float))
    sets = [term.unused() for term in objective.proximal if is_constraint(term, start)]
    if all(_violation(term, start) <= _STRICT for term in sets):
        return x, True
    size = max(norm(start), *(norm(_miss(term, start)) / _gain(term) for term in sets))
    weights = [(_gain(term) * size) ** -2 for term in sets]

    def value_and_gradient(scaled: NDArray) -> tuple[float, NDArray]:
        point, value, gradient = (size * scaled).view(start.dtype), 0.0, np.zeros_like(start)
        for term, weight in zip(sets, weights, strict=True):
            value += weight * norm(miss := _miss(term, point)) ** 2 / 2
            if term.operator is not None:
                miss = backward(term.operator, miss, real=not np.iscomplexobj(point))
            gradient += weight * miss
        return value, size * as_real(gradient)

    def stop_if_obeyed(scaled: NDArray) -> None:
        if all(_violation(term, (size * scaled).view(start.dtype)) <= _STRICT for term in sets):
            raise StopIteration

    bounds = objective.bounds and Bounds(*(np.divide(end, size) for end in objective.bounds))
    options = {"maxiter": steps, "ftol": 0, "gtol": 0}
    found = minimize(
        value_and_gradient,
        as_real(start) / size,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        callback=stop_if_obeyed,
        options=options,
    )
    point = (size * found.x).view(start.dtype)
    slope = found.jac
    if bounds:
        slope = found.x - (found.x - slope).clip(bounds.lb, bounds.ub)
    worst = max(_violation(term, point) for term in sets)
    if worst > _CLEAR and 2 * found.fun > _OUT_OF_REACH * norm(slope):
        names = sorted({repr(term) for term in sets}) + ["the bounds"] * bool(bounds)
        raise ValueError(
            f"the constraints cannot all hold ({', '.join(names)}): the best model misses one by "
            f"{100 * worst:.2g} % of its size"
        )
    return objective.clipped(point).astype(x.dtype), worst <= _CLEAR


def is_constraint(term: ProximalTerm, x: NDArray) -> bool:
    """Whether its step moves some point even with no weight: it is then the projection."""
    if term.is_denoiser:
        return False
    far = 1e3 * (np.abs(x).max() or 1) * random_signs(x.size)
    return any(_violation(term.unused(), x + way * far) > _STRICT for way in (0, 1, -1))


def _miss(term: ProximalTerm, x: NDArray) -> NDArray:
    return (y := term.output(x)) - replace(term, scale=1.0).prox(y, _NO_WEIGHT)


def _violation(term: ProximalTerm, x: NDArray) -> float:
    y, miss = term.output(x), _miss(term, x)
    return share_of(norm(miss), max(norm(y), norm(y - miss), 1e-4 * _gain(term) * norm(x)))


def _gain(term: ProximalTerm) -> float:
    """The root mean square of the norms of the operator's rows."""
    if term.operator is None:
        return 1.0
    draw = np.random.default_rng(0).standard_normal(term.operator.shape[0])
    return float(np.linalg.norm(backward(term.operator, draw, real=False)) / norm(draw)) or 1.0
