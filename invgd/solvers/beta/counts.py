"""The variance of data under the Poisson loss, which may be in a camera's units, not in photons."""

import numpy as np
from numpy.typing import NDArray

from invgd.noise.curve import measure_curve
from invgd.noise.patches import Patches
from invgd.objective.problem import Problem

_AS_PHOTONS = 1.25  # Variances this close to the counts are taken to be the counts.


def count_variances(problem: Problem) -> NDArray:
    """For each datum, an unbiased estimate of its variance: gain·(datum − offset)."""
    counts = problem.data.ravel()
    shape = problem.data.shape if problem.operator is None else tuple(problem.operator.dimsd)
    shape = max(
        shape, problem.data.shape, problem.dims if problem.operator is None else (), key=len
    )
    valid = None if problem.weights is None else (problem.weights > 0).reshape(1, *shape)
    curve = measure_curve(Patches.of(counts.reshape(1, *shape), valid), slice(None))
    if curve is not None and curve.is_line:
        variances = curve.variances[0] + curve.slope * (counts - curve.levels[0])
        variances = variances.clip(0).astype(counts.dtype)
    else:
        variances = _common_step(counts) * counts
    ratio = variances.sum(dtype=float) / (counts.sum(dtype=float) or 1)
    return counts if 1 / _AS_PHOTONS < ratio < _AS_PHOTONS else variances


def _common_step(counts: NDArray) -> float:
    """The value of one photon, if all data are whole multiples of some step; else one."""
    levels = np.unique(counts)
    if len(levels) < 5:
        return 1.0
    step = float(np.diff(levels).min())
    is_whole = np.allclose(levels / step, np.round(levels / step), rtol=0, atol=0.02)
    return step if is_whole and levels[-1] < 1e4 * step else 1.0
