"""Tests of a user's adjoints and Jacobians, on which every step relies."""

from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.operators.base import backward, factors, forward, is_ours
from invgd.operators.blocks import BlockRow
from invgd.operators.nonlinear import NonlinearOperator

_ADJOINT_TOLERANCE, _JACOBIAN_TOLERANCE = 2e-3, 0.3
_FIELD = 100  # More unknowns are taken for a field, and fewer for parameters that each count.
_STEPS = (1e-3, 1e-5, 1e-1, 1e-8)  # Beside the model; any that agrees will do.


def check_derivatives(problem: Problem, start: NDArray) -> None:
    """On every operator that holds a user's code."""
    named = [(f"operator {n}", term.operator) for n, term in enumerate(problem.terms)]
    named = named or [("operator", problem.operator)]
    named += [
        ("the regularizer's operator", term.operator)
        for prior in problem.priors
        for term in prior.terms
    ]
    for name, operator in named:
        if not isinstance(operator, NonlinearOperator):
            _test_adjoint(name, operator, start.dtype)
        elif operator.jacobian is not None:
            x = start if problem.bounds is None else start.clip(*problem.bounds)
            _difference_test(name, operator, x, problem.bounds)
            _dot_test(f"the Jacobian of {name}", operator.linearised(x), start.dtype)


def _test_adjoint(name: str, operator: Any, dtype: np.dtype) -> None:
    each = [] if operator is None else factors(operator)
    if each and isinstance(each[-1], BlockRow):
        for key, block in each[-1].blocks.items():
            _test_adjoint(f"{name}[{key!r}]", block, dtype)
    elif not all(is_ours(factor) and factor.is_adjoint_proven for factor in each):
        _dot_test(name, operator, dtype)


def _noise(size: int, dtype: np.dtype, seed: int) -> NDArray:
    count = size * (1 + (dtype.kind == "c"))
    return np.random.default_rng(seed).standard_normal(count, np.finfo(dtype).dtype).view(dtype)


def _dot_test(name: str, operator: pylops.LinearOperator, dtype: np.dtype) -> None:
    x = _noise(operator.shape[1], dtype, 0)
    ax = np.array(forward(operator, x.copy()))
    y = _noise(ax.size, np.result_type(x.real.dtype, 1j if np.iscomplexobj(ax) else 1.0), 1)
    ahy = backward(operator, y.copy(), real=dtype.kind != "c")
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


def _difference_test(
    name: str, operator: NonlinearOperator, x: NDArray, bounds: tuple | None
) -> None:
    """Near the start, since at one of zeros or ones many slips do not show, and rays may tie."""
    x = x.astype(np.result_type(x.dtype, float))
    with np.errstate(all="ignore"):
        check.require_finite(
            f"the output of {name} at the start", operator(x), "; give an x0 where it is defined"
        )
        sizes = np.where(x != 0, np.abs(x), np.abs(x).mean() or 1.0)
        nearby = x + 0.3 * sizes * np.sin(_noise(x.size, np.dtype(float), 2))
        nearby = nearby if bounds is None else nearby.clip(*bounds)
        point = nearby if np.isfinite(operator(nearby)).all() else x
        error = _jacobian_error(operator, point, way := sizes * _noise(x.size, x.dtype, 3), bounds)
        if error > _JACOBIAN_TOLERANCE and x.size > _FIELD:
            # One from a coarser mesh errs on fine detail, and is right where the data see most.
            jacobian = operator.linearised(point)
            seen = backward(jacobian, forward(jacobian, way), real=x.dtype.kind != "c")
            way = seen * np.linalg.norm(way) / (np.linalg.norm(seen) or 1)
            error = _jacobian_error(operator, point, way, bounds) if way.any() else error
    if error > _JACOBIAN_TOLERANCE:
        raise ValueError(
            f"the Jacobian of {name} is wrong: near the start, it differs from finite "
            f"differences of the function by {100 * error:.0f} %. Correct jacobian, or pass "
            f"check_adjoint=False to solve if it is that rough on purpose"
        )


def _jacobian_error(
    operator: NonlinearOperator, x: NDArray, direction: NDArray, bounds: tuple | None
) -> float:
    """The least over several step sizes; zero if the function is not defined there."""
    here, jacobian, errors = operator(x), operator.linearised(x), []
    for step in _STEPS:
        ahead = x + step * direction
        ahead = ahead if bounds is None else ahead.clip(*bounds)
        found, claimed = (operator(ahead) - here).ravel(), forward(jacobian, ahead - x)
        size = max(np.linalg.norm(found), np.linalg.norm(claimed))
        if not np.isfinite(size):
            continue
        if not np.any(claimed) and size <= 1e-9 * np.linalg.norm(here) + 1e-9 * step:
            return 0.0  # A stationary point.
        errors.append(float(np.linalg.norm(found - claimed) / size))
        if errors[-1] <= _JACOBIAN_TOLERANCE:
            break
    return min(errors, default=0.0)
