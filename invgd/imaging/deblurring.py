"""Deblurring with a known kernel.

The edges of a real photograph hold light from outside the frame. So by default the model is larger
than the image, and its margin is solved for too, as missing data of a periodic blur.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd._kernels.fft import fast_size
from invgd.imaging import best, spots
from invgd.imaging.darkness import with_flux_of
from invgd.imaging.recipe import FEWEST_SATURATED, Recipe, Window
from invgd.imaging.stages import Stages
from invgd.imaging.stopband import extent_of
from invgd.noise.content import prominence, widened
from invgd.noise.field import Repair
from invgd.objective import Huber, Problem, Regularizer
from invgd.operators import Blur, Gradient, Hessian
from invgd.sampling.layout import Pixels, filled
from invgd.solvers import (
    ADMM,
    GradientDescent,
    NonlinearCG,
    Solver,
    SplitBregman,
    can_split,
)

METHODS = ("auto", "descent", "split", "nonlocal", "best")
BOUNDARIES = ("unknown", "periodic", "reflect", "zero")

# Set on blurred photographs, and on the seeded scenes of benchmarks/scenes.py.
_EDGE_THRESHOLD = 0.03  # Of Huber's penalty, beside the contrast.
_DARK_THRESHOLD = (0.15, 1.0)  # Its range on a dark ground, in noise levels.
_HESSIAN_SHARE = 0.3
VARIANCE_POWER = 0.5  # A datum's weight is its variance to minus this power.
_GLARE = 0.005  # The variance that a light adds, in noise variances for each noise level.
# A residual is suspect above this many noise levels plus this share of the light.
_OUTLIER, _LIGHT_ERROR = 8, 0.03
# The nonlocal pass, set on photographs under recorded shakes: its threshold and the distance at
# which patches are alike, beside the contrast; and the weights that let the pilot's β suit it.
_NONLOCAL_THRESHOLD, _ALIKE = 0.04, 0.2
_NONLOCAL_WEIGHT, _NONLOCAL_HESSIAN_WEIGHT = 3.2, 0.07
# The patches of method="best": beside the contrast, their first noise level and the most that the
# last may be; how far it may fall, in how many steps; and the last penalty over the blur's power.
_FIRST_LEVEL, _LAST_LEVEL, _MOST_FALL, _PATCH_STEPS = 0.5, 0.35, 8.0, 12
_LAST_PENALTY, _FOREIGN_PENALTY = 2.5, 0.7
# Tolerances, set on the same. The margin settles last, and is a smaller share of a large image;
# small lights on a dark ground keep sharpening for longer.
_TOLERANCE, _DARK_TOLERANCE, _PAPER_TOLERANCE = 1e-3, 4e-4, 2e-4
_BREGMAN_TOLERANCE = 3e-3
_LARGE = 750**2
_CORE = 0.2  # The share of the PSF's peak above which it counts as bright.
LEAST_NOISE = 2e-3  # Beside the contrast: no kernel is exact, nor is float32.


@dataclass(frozen=True, eq=False, kw_only=True)
class Deblurring(Recipe):
    #: Once chosen, `None` or the lowest and highest value of each channel, in the image's units.
    bounds: Any
    #: The ground's level in each channel, if the image is light on a dark ground.
    dark: Any = None
    keeps_flux: bool = False  # Whether the light above that level is conserved.
    is_narrowed: bool = False  # Whether `psf` is narrower than the one given.
    large_tolerance: float = 3.3e-3  # For a large image. A stored run keeps its own.

    def problem(self, repair: Repair) -> tuple[Problem, NDArray]:
        """Weighted least squares on a model that includes the unseen margin; and its start."""
        pixels = Pixels(self.filled(repair), repair.measured().valid)
        data, margins = self.statistics.centred(pixels.values), self.margins(pixels.values.shape)
        weights = self._weights(pixels, self.variance(pixels.values), VARIANCE_POWER)
        if np.any(margins):
            weights = np.pad(np.ones(data.shape, bool) if weights is None else weights, margins)
            data = np.pad(data, margins, mode="edge")
        prior = self._given_prior(
            data.shape, self.window(pixels.values.shape)
        ) or self._default_prior(data.shape)
        level, bounds = self.saturation_level(pixels), self._working_bounds(data.shape)
        return self._least_squares(self._blur(data.shape), data, weights, prior, level, bounds)

    def variance(self, values: NDArray) -> NDArray | None:
        """Of each datum's error, over sigma². A PSF's error grows with the light it spreads."""
        variance = self.statistics.noise.relative_variance(values)
        if not (self.adapts and self.is_dark):
            return variance
        light = self.statistics.centred(values) - self.ground(values)
        light = ndimage.uniform_filter(light, (1, 1, *[3] * (light.ndim - 2))).clip(0)
        return (1 if variance is None else variance) + _GLARE / self.least_noise * light

    def _default_prior(self, dims: tuple[int, ...]) -> Regularizer:
        """Total variation and a Hessian term; or, for a smooth scene, the Hessian alone."""
        if self.method in ("descent", "split"):
            return self._paper_prior(dims)
        threshold = _EDGE_THRESHOLD * self.statistics.contrast
        if self.is_dark and self.adapts:  # A few bright lights make the contrast meaningless.
            low, high = (share * self.least_noise for share in _DARK_THRESHOLD)
            threshold = min(max(threshold, low), high)
        bends = self._regularizer(Hessian, dims, Huber(threshold))
        if self.is_smooth:
            return bends
        return self._regularizer(Gradient, dims, Huber(threshold)) + _HESSIAN_SHARE * bends

    def restore(self, repair: Repair, stages: Stages) -> None:
        problem, start = self.problem(repair)
        paper = (
            GradientDescent("lsd", tol=_PAPER_TOLERANCE)
            if self.method in ("descent", "split")
            else None
        )
        given = None if self.method == "nonlocal" else self.solver
        is_spare = not np.may_share_memory(start, problem.arguments["data"])
        x = self.deblurred(
            problem, start, given or paper or self._main_solver(problem), stages, is_spare
        )
        if (foreign := self._foreign_spots(repair, problem, x)) is not None:
            problem, start = self.problem(repair._replace(pixels=repair.pixels.without(foreign)))
            x = stages.solve("without spots", problem, self.default_solver(), start)
        problem, x = self._corrected(problem, x, stages)
        if self.refinement is not None:
            x = self._refined(problem, x, stages)
        if self.method == "nonlocal":
            problem = problem.replace(regularizer=self._nonlocal_prior(x))
            x = stages.solve("nonlocal", problem, self.solver or self.default_solver(), x)
        if self.sharpen or self.method == "split":
            x = self._sharpened(x, stages)
        if foreign is not None:
            self._put_back(foreign, repair, x)

    def deblurred(
        self,
        problem: Problem,
        start: NDArray,
        solver: Solver,
        stages: Stages,
        overwrite: bool = False,
    ) -> NDArray:
        if self.method == "split":
            rotated = isinstance(problem.operator, Blur)  # Else the operator holds the rotation.
            data = problem.data if rotated else self.statistics.rotated(problem.data)
            if problem.has_holes:  # The start has them filled in.
                holes = np.broadcast_to((problem.weights == 0).any(axis=0), data.shape)
                data = np.where(holes, start, data)
            start = self._smoothed(data, self._paper_prior(data.shape), stages)
            problem = problem.replace(data=start if rotated else self.statistics.unrotated(start))
        return stages.solve("deblur", problem, solver, start, overwrite)

    def _refined(self, problem: Problem, x: NDArray, stages: Stages) -> NDArray:
        refinement: Any = self.refinement
        variance, prior = refinement.level**2, self._working_prior()
        penalty = (_LAST_PENALTY if self.denoiser is None else _FOREIGN_PENALTY) * np.sum(
            self.psf**2
        )
        first, most = (share * self.statistics.contrast for share in (_FIRST_LEVEL, _LAST_LEVEL))
        last = min(math.sqrt(variance / penalty), math.inf if self.is_dark else most)
        first = max(first, last)
        sigmas = np.geomspace(first, max(last, first / _MOST_FALL), _PATCH_STEPS).tolist()
        solver = ADMM(sigmas=sigmas, preconditioner="fourier")
        return best.refined(problem, x, prior, variance, solver, stages, refinement.kept[0])

    def _corrected(self, problem: Problem, x: NDArray, stages: Stages) -> tuple[Problem, NDArray]:
        if not self._is_reweighted or (weights := self._reweighted(problem, x)) is None:
            return problem, x
        problem = problem.replace(weights=weights)
        return problem, stages.solve("reweighted", problem, self.default_solver(), x)

    def _reweighted(self, problem: Problem, x: NDArray) -> NDArray | None:
        """Lower weights round whatever x cannot explain, such as a star that the PSF does not fit.

        `None` if it explains everything.
        """
        weights = np.ones(x.shape, x.dtype) if problem.weights is None else problem.weights
        predicted, residual = _prediction_and_residual(problem, x)
        residual = weights * np.abs(residual)
        # Any solve misses a bright light by a little, and the prior costs some multiple of β.
        light = (predicted - self.ground(x)).clip(0)
        allowed = _OUTLIER * (self.least_noise + self.beta) + _LIGHT_ERROR * weights * light
        if not (residual > allowed).any():
            return None
        core = (1, 1, *(2 * reach + 1 for reach in self.core))
        worst = ndimage.maximum_filter(residual * (residual > allowed), core)
        excess = ndimage.uniform_filter(worst, core).clip(0)
        return (weights / (1 + excess / self.least_noise)).astype(x.dtype)

    def _foreign_spots(self, repair: Repair, problem: Problem, x: NDArray) -> NDArray | None:
        """The data that x shows the blur cannot have made, if there are any."""
        window = self.window(repair.pixels.values.shape)
        if self._is_reweighted:
            predicted, residual = (each[window] for each in _prediction_and_residual(problem, x))
            light = (predicted - residual - self.ground(x)).clip(0)
            found = spots.unexplained(residual, light, self.least_noise, self.core)
        elif self.adapts and self.can_ring:
            contrast = max(self.statistics.contrast, self.statistics.sigma)
            model = self.statistics.unrotated(x)[window]
            if not spots.may_ring(model, contrast):
                return None
            data = self.statistics.centred(self.filled(repair))
            found = spots.ringing(model, data, contrast, self.extent)
        else:
            return None
        return np.broadcast_to(found.any(axis=0), found.shape) if found.any() else None

    def _put_back(self, foreign: NDArray, repair: Repair, x: NDArray) -> None:
        """Such spots may be real lights, so x gets what it lacks of them."""
        window, data = self.window(foreign.shape), self.statistics.centred(self.filled(repair))
        blurred = (self._blur(x.shape) @ self.statistics.unrotated(x).ravel()).reshape(x.shape)
        x[window] += self.statistics.rotated(np.where(foreign, data - blurred[window], 0))

    def reach(self) -> NDArray:
        return super().reach() + (2 * np.array(self.extent) + np.array(self.core)) * self.is_dark

    def default_solver(self) -> Any:
        tol = _TOLERANCE if math.prod(self.layout.grid) < _LARGE else self.large_tolerance
        if self.is_dark and self.adapts:
            tol = _DARK_TOLERANCE
        return NonlinearCG(tol=tol, max_iter=600, preconditioner="fourier", stretch=True)

    def _main_solver(self, problem: Problem) -> Solver:
        """Where nothing is missing from a periodic blur, split Bregman's steps are exact."""
        solver = self.default_solver()
        is_whole = problem.weights is None and self.boundary == "periodic"
        if (
            is_whole
            and self.regularizer is None
            and not self.is_smooth
            and can_split(problem.lowered())
        ):
            return SplitBregman(tol=_BREGMAN_TOLERANCE, max_iter=solver.max_iter)
        return solver

    def _nonlocal_prior(self, pilot: NDArray) -> Regularizer:
        huber = Huber(_NONLOCAL_THRESHOLD * self.statistics.contrast)
        similar = self._nonlocal(pilot, huber, sigma=_ALIKE * self.statistics.contrast)
        bends = self._regularizer(Hessian, pilot.shape, huber)
        return _NONLOCAL_WEIGHT * similar + _NONLOCAL_HESSIAN_WEIGHT * bends

    def finished(self, model: NDArray, repair: Repair) -> NDArray:
        if self.keeps_flux:
            model = self._with_flux(model, repair)
        values = super().finished(model, repair._replace(blank=None))
        if self.bounds is not None:  # Sharpening and rounding know nothing of them.
            low, high = (end.reshape(-1, *[1] * (values.ndim - 1)) for end in self.bounds)
            np.clip(values, low, high, out=values)
        if repair.blank is not None:
            np.copyto(values, repair.pixels.values, where=repair.blank)
        return values

    def _with_flux(self, model: NDArray, repair: Repair) -> NDArray:
        pixels = repair.measured()
        window, dark = self.window(pixels.values.shape), self.ground(model)
        light, data = (model - dark).clip(0), self.statistics.centred(pixels.values)
        blurred = (self._blur(model.shape) @ light.ravel()).reshape(model.shape)[window]
        known = np.ones(data.shape, bool) if pixels.valid is None else pixels.valid
        if (level := self.saturation_level(pixels)) is not None:
            known = known & (data < level)
        box = tuple(2 * side + 1 for side in self.extent)
        light[window] = with_flux_of(
            np.where(known, data - dark, blurred), blurred, light[window], box
        )
        return light + dark

    def _blur(self, dims: tuple[int, ...]) -> Blur:
        boundary = "periodic" if self.boundary == "unknown" else self.boundary
        return Blur(dims, self.psf[None, None], boundary=boundary)

    def ground(self, model: NDArray) -> NDArray:
        """The dark level in working units, shaped to broadcast to the model."""
        levels = self.statistics.centred(self.dark).astype(model.dtype)
        return levels.reshape(-1, *[1] * (model.ndim - 1))

    @property
    def is_dark(self) -> bool:
        return self.dark is not None

    @property
    def is_sharp(self) -> bool:
        """Whether the PSF is a point, so that there is only noise to remove."""
        return bool(np.count_nonzero(self.psf) == 1)

    @property
    def _is_reweighted(self) -> bool:
        return self.adapts and self.is_dark

    @property
    def can_ring(self) -> bool:
        """Whether ripples in the result would be our own doing, with no bound to stop them."""
        return not (self.is_dark or self.regularizer is not None or self.psf.min() < 0)

    @property
    def least_noise(self) -> float:
        return max(self.statistics.sigma, LEAST_NOISE * self.statistics.contrast)

    @functools.cached_property
    def extent(self) -> tuple[int, ...]:
        return extent_of(self.psf)

    def window(self, shape: tuple[int, ...]) -> Window:
        margins = self.margins(shape)
        return tuple(slice(lead, lead + n) for (lead, _), n in zip(margins, shape, strict=True))

    def margins(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        """Room for the kernel's reach on each side, and then up to a fast FFT size."""
        extra = [
            fast_size(side + size - 1, last=axis == len(shape) - 1) - side
            for axis, side, size in zip(self.layout.axes, shape[2:], self.extent, strict=True)
        ]
        if self.boundary != "unknown":
            extra = [0] * len(extra)
        return [(0, 0), (0, 0), *((n // 2, n - n // 2) for n in extra)]

    def filled(self, repair: Repair) -> NDArray:
        """The values, with the nearest measured one wherever there is none."""
        values, valid = repair._replace(filled=None).measured()
        return values if valid is None else filled(values.copy(), valid)

    def _working_bounds(self, dims: tuple[int, ...]) -> tuple[Any, Any] | None:
        if self.bounds is None:
            return None
        ends = (np.asarray(self.bounds, float) - self.statistics.level) / self.statistics.unit
        low, high = (
            np.repeat(end, math.prod(dims[1:])) if (end != end[0]).any() else float(end[0])
            for end in ends
        )
        return low, high

    def saturation_level(self, pixels: Pixels) -> float | None:
        """In working units; `None` if no pixel is saturated."""
        if self.saturation is None:
            return None
        values = pixels.known()
        automatic = isinstance(self.saturation, str)
        level = values.max() if automatic else values.dtype.type(self.saturation)
        count = np.count_nonzero(values >= level)
        if count < (FEWEST_SATURATED if automatic else 1) or count == values.size:
            return None
        return float(self.statistics.centred(np.array([level]))[0])

    @functools.cached_property
    def core(self) -> tuple[int, ...]:
        """How far the bright part of the PSF reaches along each axis, and a little more."""
        bright = np.argwhere(self.psf >= _CORE * self.psf.max())
        return tuple((np.ptp(bright, axis=0) // 2 + 2).tolist())

    def _content(self, pixels: Pixels) -> NDArray:
        # Faint light falls as far as the core.
        return widened(prominence(self.statistics.noise, pixels) > 1, self.core)

    def _weights_by_light(self, prominence: NDArray) -> NDArray:
        """They rise gently, since a β that suits the stars breaks a faint galaxy into specks."""
        return np.clip(self.ground_weight * widened(prominence, self.core), self.ground_weight, 1)


def _prediction_and_residual(problem: Problem, x: NDArray) -> tuple[NDArray, NDArray]:
    """The residual is zero where a datum is missing or saturated."""
    predicted = (problem.operator @ x.ravel()).reshape(x.shape)
    residual = predicted - problem.data
    if problem.weights is not None:
        residual *= problem.weights > 0
    if problem.saturation is not None:
        residual[problem.data >= problem.saturation] = 0
    return predicted, residual
