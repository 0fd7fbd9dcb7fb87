"""ADMM with a denoiser: where it starts, and the noise levels that the denoiser is given."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.objective.penalties import Huber
from invgd.objective.problem import Problem
from invgd.objective.proximal import Hint, ProximalPart
from invgd.objective.regularizer import Regularizer
from invgd.operators.differences import Gradient
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian, LagrangianRun
from invgd.solvers.methods.splitting import SplittingRun
from invgd.solvers.run import Ending, finish
from invgd.solvers.start import rough_model

# Set on blur, inpainting, CT and MRI of six images that no benchmark uses.
_STEPS, _TRIAL_STEPS = 22, 12
_VARIATION_PER_DENOISER = 0.4  # Total variation's β times the mean slope, over the denoiser's β.
_FIRST_LEVEL = 3.0  # In mean slopes of the convex solution.
_MOST_FALL = 12.0
# The last penalty beside the data's mean curvature: for our denoiser, and for another.
_OWN_PENALTY, _FOREIGN_PENALTY = 2.5, 0.7
_MOST_DISAGREEMENT = 1.0  # Between the denoiser and the data, in its noise levels.
_SAME_SLOPE, _MOST_ROUNDS = 1.4, 3


_APART = Ending(
    "the denoiser and the data do not come to agree: check that it takes sigma in the model's "
    "units and keeps the model's range"
)


class DenoiserRun(SplittingRun):
    """Large noise levels fill what the data do not see; small ones keep the detail that they do.

    The denoiser's β is the penalty times the square of the level. A trial starts where the earlier
    one did: going on from its end would hide that too small a β lets the noise grow.
    """

    out_of_steps = Ending("reached max_iter before the denoiser's schedule was complete")

    def begin(self, earlier: "DenoiserRun | None") -> None:
        solver = self.solver
        part: Any = next(part for part in self.parts if part.prior.is_denoiser)
        self._variance = self.problem.beta * part.scale
        if solver.sigmas:
            self.begin_at(self.x)
            self._sigmas = solver.sigmas
        else:
            self.convex: Convex = (
                earlier.convex
                if earlier
                else _convex_start(self.problem, part, self.x.ravel(), self.is_lenient)
            )
            self.begin_at(self.convex.x)
            self._sigmas = self._scheduled(_OWN_PENALTY if part.prior.is_ours else _FOREIGN_PENALTY)
        self.penalty = self._variance / self._sigmas[0] ** 2

    def hint(self, copy: NDArray) -> Hint:
        return Hint((self.x + copy) / 2, self.count, self.count / len(self._sigmas))

    def after_step(self, apart: float, moved: float) -> Ending | None:
        if self.count < len(self._sigmas):
            self.set_penalty(self._variance / self._sigmas[self.count] ** 2)
            return None
        if apart > _MOST_DISAGREEMENT * self._sigmas[-1] * math.sqrt(self.x.size):
            return _APART
        return Ending("the denoiser's schedule of noise levels is complete", True)

    def _scheduled(self, last_penalty: float) -> list[float]:
        count = _TRIAL_STEPS if self.is_trial else _STEPS
        count = count if self.solver.tol else max(min(count, self.solver.max_iter), 1)
        last = math.sqrt(self._variance / (last_penalty * self.data.curvature))
        first = max(_FIRST_LEVEL * self.convex.slope, last)
        gone = np.minimum(np.arange(1, count + 1) / (0.9 * count), 1) ** 2
        return (first * max(last / first, 1 / _MOST_FALL) ** gone).tolist()


class Convex(NamedTuple):
    x: NDArray
    slope: float  # The mean magnitude of its gradient.


def _convex_start(problem: Problem, part: ProximalPart, x0: NDArray, is_lenient: bool) -> Convex:
    """The solution under total variation as strong as the denoiser.

    How strong that is depends on its slope, so the two are found in turn.
    """
    prior: Any = part.prior
    dims = problem.dims
    colour = prior.colour_axis(dims[part.is_stacked :])
    colour = None if colour is None else colour + part.is_stacked
    axes = [axis for axis in range(part.is_stacked, len(dims)) if axis != colour][-3:]
    variation = Regularizer(Gradient(dims, axes=axes), Huber())
    ordinary = problem.beta * Regularizer.of(problem.parts)
    weight = _VARIATION_PER_DENOISER * problem.beta * part.scale

    def slope_of(x: NDArray) -> float:
        each = variation.parts[0]
        return float(each.magnitudes(each.output(x.ravel())).mean(dtype=float))

    run, solver = None, AugmentedLagrangian(tol=0.05, max_iter=300)
    slope = slope_of(rough_model(problem.replace(regularizer=variation), x0))
    for _ in range(_MOST_ROUNDS if slope else 0):
        convex = problem.replace(
            regularizer=variation + ordinary * (slope / weight), beta=weight / slope
        )
        run = LagrangianRun(solver, convex, x0.copy(), run, is_trial=True)
        run.is_lenient = is_lenient
        x0 = finish(run).x.flatten()
        slope, before = slope_of(x0), slope
        if not slope or 1 / _SAME_SLOPE < slope / before < _SAME_SLOPE:
            break
    return Convex(x0, slope)
