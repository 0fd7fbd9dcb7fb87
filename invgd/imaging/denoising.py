"""Denoising: total variation or a smoother prior, the paper's two schemes, and a nonlocal pass."""

import math
from dataclasses import dataclass

from numpy.typing import NDArray

from invgd.imaging.recipe import Recipe
from invgd.imaging.stages import Stages
from invgd.noise.field import Repair
from invgd.objective import Huber, Problem, Regularizer
from invgd.operators import Gradient, Hessian
from invgd.sampling.layout import Pixels, filled
from invgd.solvers import IRLS, GradientDescent, NonlinearCG, Solver, estimate_beta

METHODS = ("auto", "diffusion", "hybrid", "nonlocal")

# Set on the FMD and W2S frames and on the seeded scenes of benchmarks/scenes.py.
_VARIANCE_POWER = 0.35  # A datum's weight is its variance to minus this power.
_SMOOTH_THRESHOLD = 0.07  # Of Huber's penalty on the Hessian, in noise levels.
_PILOT_BETA = 1.0  # The most, in noise levels, of the total variation that it starts from.


@dataclass(frozen=True, eq=False, kw_only=True)
class Denoising(Recipe):
    def problem(self, pixels: Pixels) -> tuple[Problem, NDArray]:
        """Weighted least squares with Huber's penalty on the gradient or the Hessian; its start."""
        data = filled(self.survey.centred(pixels.values), pixels.valid)
        regularizer = self._users(data.shape, self.window(data.shape))
        if regularizer is None and self.method in ("diffusion", "hybrid"):
            regularizer = self._papers(data.shape)
        elif regularizer is None and self.is_smooth:
            huber = Huber(_SMOOTH_THRESHOLD * self._least_noise)
            regularizer = self._penalised(Hessian, data.shape, huber)
        elif regularizer is None:
            regularizer = self._total_variation(data.shape)
        variance = self.survey.noise.relative_variance(self.levels(pixels))
        weights = self._weights(pixels, variance, _VARIANCE_POWER)
        return self._problem(None, data, weights, regularizer)

    def restore(self, repair: Repair, stages: Stages) -> None:
        problem, data = self.problem(repair.pixels)
        x = data
        if self.method in ("diffusion", "hybrid"):
            given = self.solver if self.method == "diffusion" else None
            x = self._smoothed(data, problem.regularizer, stages, given)
        if self.method == "hybrid":
            if self.beta == "auto":
                problem = problem.replace(beta=self._papers_beta(x, data, problem.regularizer))
            solver = self.solver or IRLS(tol=0, max_iter=3, inner_tol=0.03)
            x = stages.solve("irls", problem, solver, x)
        elif self.method != "diffusion":
            x = self.denoised(problem, x, stages)
        if self.sharpen:
            self._sharpened(x, stages, data)

    def denoised(self, problem: Problem, start: NDArray, stages: Stages) -> NDArray:
        if self.method == "nonlocal":
            return self._twice(problem, start, stages)
        if self.is_smooth:  # Its steps are slow to remove wide noise, so they start without it.
            most = _PILOT_BETA * self.survey.noise.plateau * self.survey.sigma * self.ground_weight
            beta = min(float(problem.beta), most)
            pilot = problem.replace(beta=beta, regularizer=self._total_variation(start.shape))
            start = stages.solve("pilot", pilot, self._variation_steps(beta), start)
        given = self.solver if self.method == "auto" else None
        return stages.solve("denoise", problem, given or self._own_solver(problem), start)

    def _total_variation(self, dims: tuple[int, ...]) -> Regularizer:
        return self._penalised(Gradient, dims, Huber(0.05 * self._least_noise), symmetric=True)

    @property
    def _least_noise(self) -> float:
        """The noise level, but enough of it to set a threshold by."""
        if self.adapts and self.survey.sigma > 0 and (self.is_smooth or self.ground_weight < 1):
            return self.survey.sigma
        return max(self.survey.sigma, 0.02 * self.survey.contrast)

    def _papers_beta(self, smoothed: NDArray, data: NDArray, regularizer: Regularizer) -> float:
        try:
            return estimate_beta(smoothed, data, regularizer)
        except ValueError:  # The flow has flattened the image, which leaves the formula nothing.
            return 2 * self.survey.sigma

    def _twice(self, problem: Problem, start: NDArray, stages: Stages) -> NDArray:
        """A total variation pilot, then a solve over the patches that look alike in it."""
        first = problem.replace(beta=0.6 * float(problem.beta))
        pilot = stages.solve("pilot", first, self._own_solver(first), start)
        noise = max(self.survey.sigma, float(problem.beta) / 10, 1e-3 * self.survey.contrast)
        huber = Huber(0.1 * noise)
        regularizer = self._nonlocal(pilot, huber, sigma=0.5 * noise)
        regularizer += 0.06 * self._penalised(Hessian, regularizer.dims, huber)
        solver = self.solver or NonlinearCG(tol=0, max_iter=14, stretch=True)
        return stages.solve("nonlocal", problem.replace(regularizer=regularizer), solver, pilot)

    def _own_solver(self, problem: Problem) -> Solver:
        if problem.has_holes:
            return IRLS(tol=1e-3, max_iter=500)
        if self.regularizer is not None or self.method == "hybrid":
            if problem.operator is None and problem.weights is not None:
                return IRLS(max_iter=500)
            return NonlinearCG(max_iter=3000, preconditioner="auto", stretch=True)
        if not self.is_smooth:
            return self._variation_steps(float(problem.beta))
        stiffness = float(problem.beta) / (
            self.ground_weight * _SMOOTH_THRESHOLD * self._least_noise
        )
        return _jacobi_steps(0.7, min(math.ceil(6 * math.sqrt(stiffness)) + 3, 90), 1.5)

    def _variation_steps(self, beta: float) -> Solver:
        smoothing = beta / (self.ground_weight * self._least_noise)
        length = min(10.5 * smoothing, 21 * math.sqrt(smoothing))
        length *= 3 if len(self.layout.grid) == 1 else 1
        return _jacobi_steps(1.15, min(math.ceil(length) + 2, 200), 1.9)


def _jacobi_steps(step: float, count: int, damping: float) -> Solver:
    """Jacobi steps with momentum.

    They need no sum over the image, so they are quick, and a pixel's result does not depend on the
    tile that it is in.
    """
    momentum = max(0.0, 1 - damping / math.sqrt(count))
    return GradientDescent(step, momentum=momentum, preconditioner="jacobi", tol=0, max_iter=count)
