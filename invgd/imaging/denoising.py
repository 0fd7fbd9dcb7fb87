"""Denoising: total variation or a smoother prior, the paper's two schemes, and a nonlocal pass."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging import best
from invgd.imaging.recipe import Recipe
from invgd.imaging.stages import Stages
from invgd.noise.content import widened
from invgd.noise.field import Repair
from invgd.objective import Huber, Problem, Regularizer
from invgd.operators import Gradient, Hessian
from invgd.patches import Covariance
from invgd.sampling.layout import Pixels, filled
from invgd.solvers import ADMM, IRLS, GradientDescent, NonlinearCG, Solver, estimate_beta

METHODS = ("auto", "diffusion", "hybrid", "nonlocal", "best")

# Set on the FMD and W2S frames and on the seeded scenes of benchmarks/scenes.py.
_VARIANCE_POWER = 0.35  # A datum's weight is its variance to minus this power.
_SMOOTH_THRESHOLD = 0.07  # Of Huber's penalty on the Hessian, in noise levels.
_PILOT_BETA = 1.0  # The most, in noise levels, of the total variation that it starts from.
_PEAK_PROMINENCE, _MOST_PEAK_WEIGHT = 2.0, 4.0
# Set on photographs with white noise. Thresholds are in noise levels.
EDGE_THRESHOLD = 0.05
_LEAST_NOISE = 0.02  # Beside the contrast.
# The nonlocal pass: the pilot's share of β, the threshold, the distance at which patches are alike,
# and the weight of the Hessian.
_PILOT_SHARE, _NONLOCAL_THRESHOLD, _ALIKE, _NONLOCAL_HESSIAN_WEIGHT = 0.6, 0.1, 0.5, 0.06
_NONLOCAL_SOLVER = NonlinearCG(tol=0, max_iter=14, stretch=True)
# The patches fill holes themselves if more than this share is missing: from a level beside the
# contrast, in so many steps.
_FEW_HOLES, _FIRST_FOR_HOLES, _STEPS_FOR_HOLES = 0.02, 0.5, 16
_HYBRID_SOLVER = IRLS(tol=0, max_iter=3, inner_tol=0.03)


class _Schedule(NamedTuple):
    """Of Jacobi steps with momentum."""

    step: float
    damping: float  # The momentum is 1 − damping / √(the number of steps).
    spare: int  # Steps beyond those that the smoothing needs.
    most: int


_FOR_EDGES, _FOR_SMOOTH = _Schedule(1.15, 1.9, 2, 200), _Schedule(0.7, 1.5, 3, 90)
# The steps that total variation needs, by β/σ or else by its root; and those that the Hessian
# needs, by the root of β over its threshold. A signal needs more than an image.
_STEPS_BY_BETA, _STEPS_BY_ROOT, _SMOOTH_STEPS_BY_ROOT, _FOR_SIGNALS = 10.5, 21, 6, 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Denoising(Recipe):
    def problem(self, pixels: Pixels) -> tuple[Problem, NDArray]:
        """Weighted least squares with Huber's penalty on the gradient or the Hessian; its start."""
        data = filled(self.statistics.centred(pixels.values), pixels.valid)
        regularizer = self._given_prior(data.shape, self.window(data.shape))
        if regularizer is None and self.method in ("diffusion", "hybrid"):
            regularizer = self._paper_prior(data.shape)
        elif regularizer is None and self.is_smooth:
            huber = Huber(_SMOOTH_THRESHOLD * self._least_noise)
            regularizer = self._regularizer(Hessian, data.shape, huber)
        elif regularizer is None:
            regularizer = self._total_variation(data.shape)
        variance = self.statistics.noise.relative_variance(self.levels(pixels))
        weights = self._weights(pixels, variance, _VARIANCE_POWER)
        return self._least_squares(None, data, weights, regularizer)

    def restore(self, repair: Repair, stages: Stages) -> None:
        problem, data = self.problem(repair.pixels)
        x = data
        if self.method in ("diffusion", "hybrid"):
            given = self.solver if self.method == "diffusion" else None
            x = self._smoothed(data, problem.regularizer, stages, given)
        if self.method == "hybrid":
            if self.beta == "auto":
                problem = problem.replace(beta=self._paper_beta(x, data, problem.regularizer))
            solver = self.solver or _HYBRID_SOLVER
            x = stages.solve("irls", problem, solver, x)
        elif self.method != "diffusion":
            x = self.denoised(problem, x, stages)
        if self.refinement is not None:
            x = self._refined(problem, data, x, repair.pixels, stages)
        if self.sharpen:
            self._sharpened(x, stages, data)

    def denoised(self, problem: Problem, start: NDArray, stages: Stages) -> NDArray:
        if self.method == "nonlocal":
            return self._nonlocal_denoised(problem, start, stages)
        if self.is_smooth:  # Its steps are slow to remove wide noise, so they start without it.
            most = (
                _PILOT_BETA
                * self.statistics.noise.plateau
                * self.statistics.sigma
                * self.ground_weight
            )
            beta = min(float(problem.beta), most)
            pilot = problem.replace(beta=beta, regularizer=self._total_variation(start.shape))
            start = stages.solve("pilot", pilot, self._variation_steps(beta), start)
        given = self.solver if self.method in ("auto", "best") else None
        return stages.solve("denoise", problem, given or self._default_solver(problem), start)

    @property
    def is_plain_picture(self) -> bool:
        """A picture with edges all over it, in white noise: total variation has nothing to add."""
        noise = self.statistics.noise
        is_white = not noise.curves and noise.plateau == 1
        return (
            is_white
            and len(self.layout.grid) == 2
            and not self.is_smooth
            and self.ground_weight == 1
        )

    def _refined(
        self, problem: Problem, data: NDArray, x: NDArray, pixels: Pixels, stages: Stages
    ) -> NDArray:
        refinement: Any = self.refinement
        statistics, (on_content, on_ground) = self.statistics, refinement.kept
        kept: Any = on_content
        if on_ground != on_content:
            kept = np.where(
                self._content(pixels), x.dtype.type(on_content), x.dtype.type(on_ground)
            )
        if problem.count < (1 - _FEW_HOLES) * data.size:
            level = refinement.level * statistics.noise.plateau
            first, last = max(_FIRST_FOR_HOLES * statistics.contrast, level), level
            solver = ADMM(
                sigmas=np.geomspace(first, max(last, first / 5), _STEPS_FOR_HOLES).tolist()
            )
            return best.refined(problem, x, self._working_prior(), level**2, solver, stages, kept)
        if pixels.valid is not None:
            data = np.where(pixels.valid.all(axis=0), data, x)
        field, levels = replace(statistics.noise, sigma=1.0), self.levels(pixels)
        data = self._without_tails(data, x, levels) if any(field.tails) else data
        noise = [Covariance.of(field, tile, statistics.colours) for tile in levels.swapaxes(0, 1)]
        prior = self._working_prior(noise=noise, pilot=None if self.is_plain_picture else x)
        plain = problem.replace(operator=None, data=data, weights=None)
        return best.refined(plain, x, prior, refinement.level**2, ADMM(), stages, kept)

    def _without_tails(self, data: NDArray, x: NDArray, levels: NDArray) -> NDArray:
        """Patches would keep the noise's outliers as specks, so their excess is spread out."""
        statistics, field = self.statistics, self.statistics.noise
        variance = field.relative_variance(levels)
        spread = statistics.sigma * (1 if variance is None else np.sqrt(variance))
        z = statistics.unrotated(data - x) / spread
        excess = statistics.rotated(spread * (z - field.as_if_gaussian(z)))
        return data - excess + ndimage.uniform_filter(excess, (1, 1, *[9] * (z.ndim - 2)))

    def _weights_by_light(self, prominence: NDArray) -> NDArray:
        """A bright peak counts for more, since the prior would cut off its top."""
        weights = np.clip(prominence / _PEAK_PROMINENCE, 1, _MOST_PEAK_WEIGHT)
        return np.where(widened(prominence > 1), weights, np.float32(self.ground_weight))

    def _total_variation(self, dims: tuple[int, ...]) -> Regularizer:
        return self._regularizer(
            Gradient, dims, Huber(EDGE_THRESHOLD * self._least_noise), symmetric=True
        )

    @property
    def _least_noise(self) -> float:
        """The noise level, but enough of it to set a threshold by."""
        if self.adapts and self.statistics.sigma > 0 and (self.is_smooth or self.ground_weight < 1):
            return self.statistics.sigma
        return max(self.statistics.sigma, _LEAST_NOISE * self.statistics.contrast)

    def _paper_beta(self, smoothed: NDArray, data: NDArray, regularizer: Regularizer) -> float:
        try:
            return estimate_beta(smoothed, data, regularizer)
        except ValueError:  # The flow has flattened the image, which leaves the formula nothing.
            return 2 * self.statistics.sigma

    def _nonlocal_denoised(self, problem: Problem, start: NDArray, stages: Stages) -> NDArray:
        """A total variation pilot, then a solve over the patches that look alike in it."""
        first = problem.replace(beta=_PILOT_SHARE * float(problem.beta))
        pilot = stages.solve("pilot", first, self._default_solver(first), start)
        noise = max(
            self.statistics.sigma, float(problem.beta) / 10, 1e-3 * self.statistics.contrast
        )
        huber = Huber(_NONLOCAL_THRESHOLD * noise)
        regularizer = self._nonlocal(pilot, huber, sigma=_ALIKE * noise)
        regularizer += _NONLOCAL_HESSIAN_WEIGHT * self._regularizer(
            Hessian, regularizer.dims, huber
        )
        solver = self.solver or _NONLOCAL_SOLVER
        return stages.solve("nonlocal", problem.replace(regularizer=regularizer), solver, pilot)

    def _default_solver(self, problem: Problem) -> Solver:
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
        return _jacobi_steps(_FOR_SMOOTH, _SMOOTH_STEPS_BY_ROOT * math.sqrt(stiffness))

    def _variation_steps(self, beta: float) -> Solver:
        smoothing = beta / (self.ground_weight * self._least_noise)
        return variation_steps(smoothing, is_signal=len(self.layout.grid) == 1)


def variation_steps(smoothing: float, is_signal: bool = False) -> Solver:
    """For total variation with a β of this many noise levels, and `EDGE_THRESHOLD` of one."""
    length = min(_STEPS_BY_BETA * smoothing, _STEPS_BY_ROOT * math.sqrt(smoothing))
    return _jacobi_steps(_FOR_EDGES, length * (_FOR_SIGNALS if is_signal else 1))


def _jacobi_steps(schedule: _Schedule, needed: float) -> Solver:
    """Jacobi steps with momentum.

    They need no sum over the image, so they are quick, and a pixel's result does not depend on the
    tile that it is in.
    """
    count = min(math.ceil(needed) + schedule.spare, schedule.most)
    momentum = max(0.0, 1 - schedule.damping / math.sqrt(count))
    return GradientDescent(
        schedule.step, momentum=momentum, preconditioner="jacobi", tol=0, max_iter=count
    )
