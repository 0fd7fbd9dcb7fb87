"""Making a model obey its constraints, which a splitting solver meets only to its tolerance."""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import as_real, norm, random_signs
from invgd.objective.problem import Problem
from invgd.objective.proximal import ProximalPart
from invgd.operators.base import backward
from invgd.solvers.optimality import share_of

_STRICT = 1e-8  # A violation that counts as none, beside the size of what is constrained.
_CLEAR = 1e-4  # One that is more than a proximal step's own error.
_OUT_OF_REACH = 1e4  # A distance, beside the size of x.
_MOST_STEPS = 2000
_NO_WEIGHT = 1e-60  # PyProximal refuses zero.


def obeying(problem: Problem, x: NDArray, steps: int = _MOST_STEPS) -> tuple[NDArray, bool]:
    """A model near the flat x that obeys the bounds and every constraint; and whether it does.

    L-BFGS minimises f = ½ Σ‖Dx − projection(Dx)‖² / ‖D‖², which costs no product with the user's
    operator. If the sets are convex, no model nearer than 2f / ‖∇f‖ lies in them all.
    """
    from scipy.optimize import Bounds, minimize

    start = x.astype(np.result_type(x, float))
    sets = [part.unused() for part in problem.proximal if _is_constraint(part, start)]
    if all(_violation(part, start) <= _STRICT for part in sets):
        return x, True
    size = max(norm(start), *(norm(_miss(part, start)) / _gain(part) for part in sets))
    weights = [(_gain(part) * size) ** -2 for part in sets]

    def value_and_gradient(scaled: NDArray) -> tuple[float, NDArray]:
        point, value, gradient = (size * scaled).view(start.dtype), 0.0, np.zeros_like(start)
        for part, weight in zip(sets, weights, strict=True):
            value += weight * norm(miss := _miss(part, point)) ** 2 / 2
            if part.operator is not None:
                miss = backward(part.operator, miss, real=not np.iscomplexobj(point))
            gradient += weight * miss
        return value, size * as_real(gradient)

    def stop_if_obeyed(scaled: NDArray) -> None:
        if all(_violation(part, (size * scaled).view(start.dtype)) <= _STRICT for part in sets):
            raise StopIteration

    bounds = problem.bounds and Bounds(*(np.divide(end, size) for end in problem.bounds))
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
    worst = max(_violation(part, point) for part in sets)
    if worst > _CLEAR and 2 * found.fun > _OUT_OF_REACH * norm(slope):
        names = sorted({repr(part.prior) for part in sets}) + ["the bounds"] * bool(bounds)
        raise ValueError(
            f"the constraints cannot all hold ({', '.join(names)}): the best model misses one by "
            f"{100 * worst:.2g} % of its size"
        )
    point = point.clip(*problem.bounds) if problem.bounds else point
    return point.astype(x.dtype), worst <= _CLEAR


def _is_constraint(part: ProximalPart, x: NDArray) -> bool:
    """Whether its step moves some point even with no weight: it is then the projection."""
    if part.prior.is_denoiser or not part.scale:
        return False
    far = 1e3 * (np.abs(x).max() or 1) * random_signs(x.size)
    return any(_violation(part.unused(), x + way * far) > _STRICT for way in (0, 1, -1))


def _miss(part: ProximalPart, x: NDArray) -> NDArray:
    return (y := part.output(x)) - part.step(y, _NO_WEIGHT)


def _violation(part: ProximalPart, x: NDArray) -> float:
    y, miss = part.output(x), _miss(part, x)
    return share_of(norm(miss), max(norm(y), norm(y - miss), 1e-4 * _gain(part) * norm(x)))


def _gain(part: ProximalPart) -> float:
    """The root mean square of the norms of the operator's rows."""
    if part.operator is None:
        return 1.0
    draw = np.random.default_rng(0).standard_normal(part.operator.shape[0])
    return float(np.linalg.norm(backward(part.operator, draw, real=False)) / norm(draw)) or 1.0
