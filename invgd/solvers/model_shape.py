"""The shape in which a denoiser sees a model whose operator is flat."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.solvers.start import rough_model, starting_model

_SHORTEST_ROW, _MOST_ASPECT = 16, 8
_CLEARLY_CLOSER = 0.7


def with_model_shape(problem: Problem, x0: ArrayLike | None) -> Problem:
    """The problem with the shape of `x0`; or, with a warning, of the image that the data show."""
    terms = problem.regularizer.terms if problem.priors else ()
    if not any(t.is_denoiser for t in terms) or len(problem.dims) > 1 or problem.regularizer.dims:
        return problem
    shape = () if x0 is None else np.shape(x0)
    if len(shape) < 2 or math.prod(shape) != problem.dims[0]:
        objective = problem.lowered()
        if not (width := _row_length(rough_model(objective, starting_model(objective, None)))):
            return problem
        shape = (problem.dims[0] // width, width)
        check.warn(
            f"the model is flat but looks like an image of shape {shape}, so the denoiser takes "
            f"it as one: say what it is with Denoiser(dims=...)"
        )

    priors = [
        R.of(replace(term, shape=shape) if term.is_denoiser else term for term in R.terms)
        for R in problem.priors
    ]
    return problem.replace(regularizer=priors)


def _row_length(x: NDArray) -> int | None:
    """The lag at which values are far more alike than at half of it, as a picture's rows are."""

    def jumps(lag: int) -> float:
        return float(np.abs(x[lag:] - x[:-lag]).mean())

    least = max(math.isqrt(x.size // _MOST_ASPECT), _SHORTEST_ROW)
    widths = [width for width in range(least, x.size // least + 1) if x.size % width == 0]
    best = min(widths, key=jumps, default=None)
    return best if best and jumps(best) < _CLEARLY_CLOSER * jumps(best // 2) else None
