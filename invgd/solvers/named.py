"""Solving for several unknowns in units of our own, so that the user's do not matter."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import random_signs
from invgd.objective.by_name import flat_model
from invgd.objective.lower import Objective
from invgd.objective.problem import Problem
from invgd.objective.units import in_unit
from invgd.operators.base import forward
from invgd.operators.blocks import Unknowns
from invgd.operators.nonlinear import linearised
from invgd.solvers.start import starting_model


def balanced(problem: Problem, x0: Any) -> tuple[Problem, Any]:
    """The problem and the start on one flat model, in which the data see each unknown alike."""
    x0, unknowns = in_unit("x0", x0, problem.unit), problem.unknowns
    if unknowns is None:
        if isinstance(x0, Mapping):
            raise TypeError("x0 is a dict, but the problem has one unknown")
        return problem, x0
    x0 = flat_model("x0", x0, unknowns) if isinstance(x0, Mapping) else x0
    objective = problem.lowered()
    is_given = x0 is not None or objective.is_nonlinear
    start = starting_model(objective, x0) if is_given else np.zeros(0)
    other: Any = problem.rescaled(_units(objective, unknowns, start))
    return other, None if x0 is None else other.unknowns.joined(unknowns.split(start))


def _units(objective: Objective, unknowns: Unknowns, start: NDArray) -> dict[Any, float]:
    """One over each block's root mean square column norm.

    An unknown that only a prior sees is matched to the others in that prior.
    """
    root = 1.0 if objective.weights is None else np.sqrt(objective.weights, dtype=float)
    gains = _gains(linearised(objective.operator, start), root, unknowns)
    units = {name: 1 / gain for name, gain in gains.items()}
    for term in (term for prior in objective.priors for term in prior):
        gains = _gains(term.operator, 1.0, unknowns)
        if known := [gain * units[name] for name, gain in gains.items() if name in units]:
            units = {name: max(known) / gain for name, gain in gains.items()} | units
    return units


def _gains(operator: Any, root: Any, unknowns: Unknowns) -> dict[Any, float]:
    gains = {}
    for name, dims in unknowns.dims.items():
        probe = unknowns.joined({name: random_signs(math.prod(dims))})
        gains[name] = float(np.linalg.norm(root * forward(operator, probe)) / np.linalg.norm(probe))
    return {name: gain for name, gain in gains.items() if 0 < gain < math.inf}


def doubts_of_lost(objective: Objective, x: NDArray, residual: NDArray) -> list[str]:
    """In these units an unknown's norm is about that of its share in the data."""
    unknowns, misfit = objective.unknowns, np.linalg.norm(residual) / objective.count**0.5
    return [
        f"{name!r} came out as zero, since the other unknowns explain the data as well without "
        f"it: if it must be there, give it a smaller beta or the others stricter priors"
        for name in (unknowns.dims if unknowns else ())
        if unknowns and np.linalg.norm(x[unknowns.place(name)]) < misfit
    ]
