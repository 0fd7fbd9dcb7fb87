"""Denoising: total variation by default, the paper's two schemes, and a nonlocal second pass."""

import math
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from invgd.imaging.recipe import Recipe, filled
from invgd.imaging.stages import Stages
from invgd.objective import Huber, Problem, Regularizer
from invgd.operators import Gradient, Hessian
from invgd.sampling.layout import Pixels
from invgd.solvers import IRLS, GradientDescent, NonlinearCG, estimate_beta
from invgd.solvers._driver import Solver
from invgd.solvers._solve import default_solver
from invgd.solvers.beta.search import FEWEST_DATA, choose_beta, first_guess

METHODS = ("auto", "diffusion", "hybrid", "nonlocal")


@dataclass(frozen=True, eq=False, kw_only=True)
class Denoising(Recipe):
    def restore(self, pixels: Pixels, stages: Stages) -> None:
        problem, data = self._set_up(pixels)
        x = data
        if self.method in ("diffusion", "hybrid"):
            given = self.solver if self.method == "diffusion" else None
            x = self._smoothed(data, problem.regularizer, stages, given)
        if self.method == "hybrid":
            if self.beta == "auto":
                problem = problem._with(beta=self._papers_beta(x, data, problem.regularizer))
            solver = self.solver or IRLS(tol=0, max_iter=3, inner_tol=0.03)
            x = stages.solve("irls", problem, solver, x)
        elif self.method == "nonlocal":
            x = self._twice(problem, x, stages)
        elif self.method == "auto":
            x = stages.solve("denoise", problem, self.solver or self._own_solver(problem), x)
        if self.sharpen:
            self._sharpened(x, stages, data)

    def _set_up(self, pixels: Pixels) -> tuple[Problem, NDArray]:
        data = filled(self.survey.centred(pixels.values), pixels.valid)
        regularizer = self._users(data.shape, self.window(data.shape))
        if regularizer is None and self.method in ("diffusion", "hybrid"):
            regularizer = self._papers(data.shape)
        elif regularizer is None:
            threshold = max(0.05 * self.survey.sigma, 1e-3 * self.survey.contrast)
            regularizer = self._penalised(Gradient, data.shape, Huber(threshold), symmetric=True)
        return self._problem(None, data, pixels.valid, regularizer)

    def _papers_beta(self, smoothed: NDArray, data: NDArray, regularizer: Regularizer) -> float:
        try:
            return estimate_beta(smoothed, data, regularizer)
        except ValueError:  # The flow has flattened the image, which leaves the formula nothing.
            return 2 * self.survey.sigma

    def _twice(self, problem: Problem, start: NDArray, stages: Stages) -> NDArray:
        """A total variation pilot, then a solve over the patches that look alike in it."""
        first = problem._with(beta=0.6 * float(problem.beta))
        pilot = stages.solve("pilot", first, self._own_solver(first), start)
        noise = max(self.survey.sigma, float(problem.beta) / 10, 1e-3 * self.survey.contrast)
        huber = Huber(0.1 * noise)
        regularizer = self._nonlocal(pilot, huber, sigma=0.5 * noise)
        regularizer += 0.06 * self._penalised(Hessian, regularizer.dims, huber)
        solver = self.solver or NonlinearCG(tol=0, max_iter=14, stretch=True)
        return stages.solve("nonlocal", problem._with(regularizer=regularizer), solver, pilot)

    def _own_solver(self, problem: Problem) -> Solver:
        if problem.weights is not None:
            return IRLS(tol=1e-3, max_iter=500)
        if self.regularizer is not None or self.method == "hybrid":
            return replace(default_solver(problem), tol=1e-4)
        # Jacobi steps with momentum. They need no sum over the image, so they are quick, and a
        # pixel's result does not depend on the tile that it is in.
        smoothing = float(problem.beta) / max(self.survey.sigma, 0.02 * self.survey.contrast)
        length = min(10.5 * smoothing, 21 * math.sqrt(smoothing)) * (
            3 if len(self.layout.grid) == 1 else 1
        )
        steps = min(math.ceil(length) + 2, 200)
        momentum = max(0.0, 1 - 1.9 / math.sqrt(steps))
        return GradientDescent(
            1.15, momentum=momentum, preconditioner="jacobi", tol=0, max_iter=steps
        )

    def sample(self, image: Any, mask: Any, surveyed: Pixels) -> Pixels:
        if (
            self.method == "nonlocal"
            and len(self.layout.grid) == 2
            and surveyed.values.shape[1] > 1
        ):
            return self.layout.sample(image, mask, (40, 160), 64_000)  # Long rows search faster.
        return surveyed

    def _choose_beta(self, sample: Pixels) -> float | str:
        if self.method in ("diffusion", "hybrid") and self.beta == "auto":
            return self.beta
        problem, start = self._set_up(sample)
        noise = self.survey.sigma
        if problem.weights is not None:  # Holes need some smoothing even if there is no noise.
            noise = max(noise, 1e-3 * self.survey.contrast)
            problem = problem._with(sigma=problem.sigma if problem.sigma is None else noise)
        if noise == 0:
            return 0.0

        def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
            begin = trial.data if trial.weights is None else start if nearby is None else nearby
            if self.method == "nonlocal":
                return self._twice(trial, begin, Stages())
            own = self.solver if self.method == "auto" else None
            return Stages().solve("denoise", trial, own or self._own_solver(trial), begin)

        if self.regularizer is None and problem.sigma is not None:
            search = {
                "guess": (1.2 if self.method == "nonlocal" else 0.7) * noise,
                "ratio": 1.3,
                "lowest": noise / 50,
                "highest": 8 * noise,
            }
        else:
            search = {"guess": first_guess(problem, start.ravel())}
        if problem.data.size < FEWEST_DATA:
            return search["guess"]
        return choose_beta(problem, fit, **search)[0]
