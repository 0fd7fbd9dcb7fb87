"""Solving for several unknowns in units of our own, so that the user's do not matter."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import random_signs
from invgd.objective.by_name import flat_model
from invgd.objective.problem import Problem
from invgd.operators.base import forward
from invgd.operators.blocks import Unknowns
from invgd.operators.nonlinear import NonlinearOperator, linearised
from invgd.solvers.result import Result
from invgd.solvers.start import starting_model


def as_plain(stated: Problem, x0: Any) -> tuple[Problem, Any]:
    """The problem and the start on one flat model, in which the data see each unknown alike."""
    problem, unknowns = stated.as_plain(), stated.unknowns
    if unknowns is None:
        if isinstance(x0, Mapping):
            raise TypeError("x0 is a dict, but the problem has one unknown")
        return problem, x0
    x0 = flat_model("x0", x0, unknowns) if isinstance(x0, Mapping) else x0
    is_given = x0 is not None or isinstance(problem.operator, NonlinearOperator)
    start = starting_model(problem, x0) if is_given else np.zeros(0)
    balanced: Any = stated.as_plain(_units(problem, unknowns, start))
    return balanced, None if x0 is None else balanced.unknowns.joined(unknowns.split(start))


def _units(problem: Problem, unknowns: Unknowns, start: NDArray) -> dict[Any, float]:
    """One over each block's root mean square column norm.

    An unknown that only a prior sees is matched to the others in that prior.
    """
    root = 1.0 if problem.weights is None else np.sqrt(problem.weights.ravel(), dtype=float)
    gains = _gains(linearised(problem.operator, start), root, unknowns)
    units = {name: 1 / gain for name, gain in gains.items()}
    for part in problem.all_parts:
        gains = _gains(part.operator, 1.0, unknowns)
        if known := [gain * units[name] for name, gain in gains.items() if name in units]:
            units = {name: max(known) / gain for name, gain in gains.items()} | units
    return units


def _gains(operator: Any, root: Any, unknowns: Unknowns) -> dict[Any, float]:
    gains = {}
    for name, dims in unknowns.dims.items():
        probe = unknowns.joined({name: random_signs(math.prod(dims))})
        gains[name] = float(np.linalg.norm(root * forward(operator, probe)) / np.linalg.norm(probe))
    return {name: gain for name, gain in gains.items() if 0 < gain < math.inf}


def doubts_of_lost(problem: Problem, result: Result) -> list[str]:
    """In these units an unknown's norm is about that of its share in the data."""
    unknowns, misfits = problem.unknowns, result.history["misfit"]
    if unknowns is None or not len(misfits):
        return []
    return [
        f"{name!r} came out as zero, since the other unknowns explain the data as well without "
        f"it: if it must be there, give it a smaller beta or the others stricter priors"
        for name in unknowns.dims
        if np.linalg.norm(result.x[unknowns.place(name)]) < misfits[-1]
    ]
