"""The image step: a cartoon of the sharp image, with only its strongest edges, and those as steps.

A convex penalty costs no more for a ramp than for a step, so it would hand the blur to the image
and leave the kernel a point. Tukey's charges each steep pixel the same, and so prefers the step.
"""

import numpy as np
from numpy.typing import NDArray

from invgd.objective import Problem, Regularizer, Tukey
from invgd.operators import Blur, Gradient
from invgd.solvers import NonlinearCG, iterate

# In jumps. The penalty starts nearly convex, which keeps the descent out of poor minima.
_GAMMAS = (8, 4, 2, 1)
_SOLVER = NonlinearCG(tol=0, max_iter=4, preconditioner="fourier", stretch=True)


def cartoon(data: NDArray, valid: NDArray, kernel: NDArray, start: NDArray, jump: float) -> NDArray:
    """The piecewise flat image that explains the data, where an edge pixel costs `jump`²."""
    blur, gradient = Blur(data.shape, kernel), Gradient(data.shape)
    x = start
    for gamma in _GAMMAS:
        regularizer = Regularizer(gradient, Tukey(gamma * jump))  # It levels off at a third.
        problem = Problem(blur, data, regularizer, beta=3 * jump**2, weights=valid)
        x = iterate(problem, _SOLVER, x).x
    return x


def slopes(image: NDArray) -> NDArray:
    """Periodic differences down and across, which commute with a periodic blur."""
    return np.array([np.roll(image, -1, axis) - image for axis in (0, 1)])
