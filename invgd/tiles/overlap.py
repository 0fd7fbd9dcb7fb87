"""How far the edge of a tile is felt inside it.

The constants are fitted so that tiles of 8-bit photographs differ from the whole by less than half
a grey level at their seams; `benchmarks/large.py` measures that.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from invgd import patches
from invgd.imaging.recipe import Recipe
from invgd.objective import Problem
from invgd.operators import Hessian, NonlocalGradient
from invgd.operators.nonlocal_gradient import PATCH, WINDOW
from invgd.tiles.replay import Recording, StageLog

_SMOOTHING_LENGTHS = 6
_ECHO_LEFT, _ECHO_LENGTHS, _MOST_KERNEL_WIDTHS = 0.005, 2.3, 12
# Holes up to about this wide are filled from the same pixels in neighbouring tiles.
_HOLE = 24


def overlap_for(plan: Recipe, recording: Recording, masked: bool) -> tuple[int, ...]:
    """The pixels to add to each side of a tile, along each spatial axis."""
    stages = {name: (recording.problems[name], s) for name, s in recording.logs.items()}
    reaches = [_smoothing_reach(plan, *stage) for stage in stages.values()]
    if plan.psf is not None:
        axes = range(plan.psf.ndim)
        reaches.append(np.array([_blur_reach(plan, *stages["deblur"], axis) for axis in axes]))
    if plan.refinement is not None:
        reaches.append(np.full(len(plan.layout.grid), patches.REACH[len(plan.layout.grid)]))
    # Each stage spreads the last one's error, and spreads add as variances do.
    reach = np.linalg.norm(reaches, axis=0) + _HOLE * masked
    return tuple(math.ceil(pixels) for pixels in np.maximum(reach, plan.reach()))


def _smoothing_reach(plan: Recipe, problem: Problem, log: StageLog) -> NDArray:
    reach, steps = np.zeros(len(plan.layout.grid)), len(log.steps)
    faint = max(
        0.1 * plan.statistics.sigma, 1e-3 * plan.statistics.contrast
    )  # Where a change goes far.
    for operator, order, weight in _terms(problem, log, faint):
        axes = np.array(operator.axes, int) - 2
        if isinstance(operator, NonlocalGradient):
            along: NDArray | float = WINDOW[len(reach)] + PATCH[len(reach)]
        elif problem.beta == math.inf:  # A flow spreads as the root of its steps.
            along = order * min(steps, 3 * math.sqrt(steps))
        elif log.solver.is_local and problem.operator is None:
            along = log.solver.max_iter  # Second differences reach further, but only in theory.
        else:
            length = (float(problem.beta) * weight) ** (0.5 / order) / np.array(operator.spacing)
            along = order + _SMOOTHING_LENGTHS * length
        reach[axes] = np.maximum(reach[axes], along)
    return reach


def _blur_reach(plan: Recipe, problem: Problem, log: StageLog, axis: int) -> float:
    """The length of the echo that a point leaves in a linear restoration of the same strength.

    It is a kernel's width or two for a smooth blur, and ten or more for defocus or motion.
    """
    size, side = plan.psf.shape[axis], plan.layout.grid[axis]
    if size == 1:
        return 0
    grid = [n + 16 * (n > 1) for n in plan.psf.shape]
    grid[axis] = 2 * max(size, min(_MOST_KERNEL_WIDTHS * size, side))
    grid = [fft.next_fast_len(n) for n in grid]
    angles = [np.zeros(1)] * 2 + list(np.ix_(*(2 * np.pi * fft.fftfreq(n) for n in grid)))
    prior = np.full(grid, 1e-7, np.float32)
    for operator, _, weight in _terms(problem, log, 0.3 * plan.statistics.contrast):
        prior += float(problem.beta) * weight * operator.gram_spectrum(angles)
    seen = np.abs(fft.fftn(plan.psf.astype(np.float32), grid)) ** 2
    echo = np.moveaxis(fft.ifftn(prior / (seen + prior)).real, axis, 0)[: grid[axis] // 2]
    beyond = np.cumsum((echo**2).reshape(len(echo), -1).sum(axis=1)[::-1])
    return max(size, size // 2 + _ECHO_LENGTHS * int(np.count_nonzero(beyond > _ECHO_LEFT**2)))


def _terms(problem: Problem, log: StageLog, slope: float) -> Iterator[tuple[Any, int, float]]:
    """Each term's operator, the order of its differences, and its weight at this slope."""
    for term, adapted in zip(problem.regularizer.terms, log.penalties, strict=True):
        if not term.is_smooth:
            continue
        penalty = adapted[-1] if adapted else term.penalty
        weight = term.scale * float(np.max(penalty.weight(np.array([slope]))))
        yield term.operator, 2 if isinstance(term.operator, Hessian) else 1, weight
