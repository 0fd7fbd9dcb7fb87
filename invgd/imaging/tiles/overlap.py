"""How far the edge of a tile is felt inside it."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd.imaging.recipe import Recipe
from invgd.imaging.tiles.rehearsal import Rehearsal, Script
from invgd.objective import Problem
from invgd.operators import Hessian, NonlocalGradient
from invgd.operators._nonlocal import PATCH, WINDOW

_SMOOTHING_LENGTHS = 6
_KERNEL_WIDTHS = 2
# Holes up to about this wide are filled from the same pixels in neighbouring tiles.
_HOLE = 24


def overlap_for(plan: Recipe, rehearsal: Rehearsal, masked: bool) -> tuple[int, ...]:
    """The pixels to add to each side of a tile, along each spatial axis."""
    reaches = [
        _stage_reach(plan, rehearsal.problems[name], script)
        for name, script in rehearsal.scripts.items()
    ]
    # Each stage spreads the last one's error, and spreads add as variances do.
    reach = np.linalg.norm(reaches, axis=0) + _HOLE * masked
    if (psf := getattr(plan, "psf", None)) is not None:
        reach += _KERNEL_WIDTHS * (np.array(psf.shape) - 1)
    return tuple(math.ceil(pixels) for pixels in reach)


def _stage_reach(plan: Recipe, problem: Problem, script: Script) -> NDArray:
    reach, steps = np.zeros(len(plan.layout.grid)), len(script.steps)
    # The weight at this faint slope is that of a smooth area, where a change travels farthest.
    slope = np.array([max(0.1 * plan.survey.sigma, 1e-3 * plan.survey.contrast)])
    for part, adapted in zip(problem.regularizer._parts, script.penalties, strict=True):
        operator, penalty = part.operator, adapted[-1] if adapted else part.penalty
        axes, order = np.array(operator.axes, int) - 2, 2 if isinstance(operator, Hessian) else 1
        if isinstance(operator, NonlocalGradient):
            along: NDArray | float = WINDOW[len(axes)] + PATCH[len(axes)]
        elif problem.beta == math.inf:  # A flow spreads as the root of its steps.
            along = order * min(steps, 3 * math.sqrt(steps))
        elif script.solver._is_local() and problem.operator is None:
            along = order * script.solver.max_iter
        else:
            stiffness = float(problem.beta) * part.scale * np.max(penalty.weight(slope))
            length = stiffness ** (0.5 / order) / np.array(operator.spacing)
            along = order + _SMOOTHING_LENGTHS * length
        reach[axes] = np.maximum(reach[axes], along)
    return reach
