"""Deblurring with a known kernel.

The edges of a real photograph hold light from outside the frame. So by default the model is larger
than the image, and its margin is solved for too, as missing data of a periodic blur.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.fft import fast_size
from invgd.imaging.recipe import FEWEST_SATURATED, Recipe, Window, filled
from invgd.imaging.stages import Stages
from invgd.objective import Huber, Problem, Regularizer
from invgd.operators import Blur, Gradient, Hessian
from invgd.sampling.layout import Pixels
from invgd.solvers import GradientDescent, NonlinearCG
from invgd.solvers._driver import Solver
from invgd.solvers.beta.sample import TILE_SIDE
from invgd.solvers.beta.search import FEWEST_DATA, choose_beta, first_guess

METHODS = ("auto", "descent", "split", "nonlocal")
BOUNDARIES = ("unknown", "periodic", "reflect", "zero")

_SAMPLE_SIZE = 80_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Deblurring(Recipe):
    @functools.cached_property
    def _extent(self) -> tuple[int, ...]:
        """The sides of the smallest centred box that holds all the kernel's light."""
        reaches = np.abs(np.argwhere(self.psf) - np.array(self.psf.shape) // 2).max(axis=0)
        return tuple(np.minimum(2 * reaches + 1, self.psf.shape).tolist())

    def restore(self, pixels: Pixels, stages: Stages) -> None:
        problem, start = self._set_up(pixels)
        paper = GradientDescent("lsd", tol=2e-4) if self.method in ("descent", "split") else None
        given = None if self.method == "nonlocal" else self.solver
        x = self._deblurred(problem, start, given or paper or self._own_solver(), stages)
        if self.method == "nonlocal":
            problem = problem._with(regularizer=self._second_pass(x))
            x = stages.solve("nonlocal", problem, self.solver or self._own_solver(), x)
        if self.sharpen or self.method == "split":
            self._sharpened(x, stages)

    def _deblurred(
        self, problem: Problem, start: NDArray, solver: Solver, stages: Stages
    ) -> NDArray:
        if self.method == "split":
            rotated = isinstance(problem.operator, Blur)  # Else the operator holds the rotation.
            data = problem.data if rotated else self.survey.rotated(problem.data)
            start = self._smoothed(data, self._papers(data.shape), stages)
            problem = problem._with(data=start if rotated else self.survey.unrotated(start))
        return stages.solve("deblur", problem, solver, start)

    def _own_solver(self) -> Solver:
        # The margin settles last, and is a smaller share of a large image.
        tol = 1e-3 if math.prod(self.layout.grid) < 750**2 else 1.25e-3
        return NonlinearCG(tol=tol, max_iter=300, preconditioner="fourier", stretch=True)

    def window(self, shape: tuple[int, ...]) -> Window:
        margins = self._margins(shape)
        return tuple(slice(lead, lead + n) for (lead, _), n in zip(margins, shape, strict=True))

    def _margins(self, shape: tuple[int, ...]) -> list[tuple[int, int]]:
        """Room for the kernel's reach on each side, and then up to a fast FFT size."""
        extra = [
            fast_size(side + size - 1, last=axis == len(shape) - 1) - side
            for axis, side, size in zip(self.layout.axes, shape[2:], self._extent, strict=True)
        ]
        if self.boundary != "unknown":
            extra = [0] * len(extra)
        return [(0, 0), (0, 0), *((n // 2, n - n // 2) for n in extra)]

    def _set_up(self, pixels: Pixels) -> tuple[Problem, NDArray]:
        values, valid = pixels
        data, margins = filled(self.survey.centred(values), valid), self._margins(values.shape)
        if np.any(margins):
            data = np.pad(data, margins, mode="edge")
            valid = np.pad(np.ones(values.shape, bool) if valid is None else valid, margins)
        boundary = "periodic" if self.boundary == "unknown" else self.boundary
        blur = Blur(data.shape, self.psf[None, None], boundary=boundary)
        regularizer = self._users(data.shape, self.window(values.shape)) or self._own(data.shape)
        return self._problem(blur, data, valid, regularizer, self._saturation_level(pixels))

    def _own(self, dims: tuple[int, ...]) -> Regularizer:
        if self.method in ("descent", "split"):
            return self._papers(dims)
        huber = Huber(0.03 * self.survey.contrast)
        return self._penalised(Gradient, dims, huber) + 0.3 * self._penalised(Hessian, dims, huber)

    def _second_pass(self, pilot: NDArray) -> Regularizer:
        """Scaled so that the pilot's β suits it too."""
        huber = Huber(0.04 * self.survey.contrast)
        similar = self._nonlocal(pilot, huber, sigma=0.2 * self.survey.contrast)
        return 3.2 * similar + 0.07 * self._penalised(Hessian, pilot.shape, huber)

    def _saturation_level(self, pixels: Pixels) -> float | None:
        """In working units; `None` if no pixel is saturated."""
        if self.saturation is None:
            return None
        values = pixels.values if pixels.valid is None else pixels.values[pixels.valid]
        automatic = isinstance(self.saturation, str)
        level = values.max() if automatic else values.dtype.type(self.saturation)
        count = np.count_nonzero(values >= level)
        if count < (FEWEST_SATURATED if automatic else 1) or count == values.size:
            return None
        return float(self.survey.centred(np.array([level]))[0])

    def sample(self, image: Any, mask: Any, surveyed: Pixels) -> Pixels:
        # Tiles of several kernel widths, whose padded sides are fast FFT sizes with no waste.
        least = TILE_SIDE[len(self.layout.grid)]
        sides = [fast_size(max(least, 3 * size) + size - 1) - size + 1 for size in self._extent]
        return self.layout.sample(image, mask, sides, _SAMPLE_SIZE)

    def _away_from_highlights(self, sample: Pixels) -> Pixels:
        """The light behind a highlight takes many steps to find, and would swamp a short trial."""
        if (level := self._saturation_level(sample)) is None:
            return sample
        from scipy.ndimage import maximum_filter

        clipped = (self.survey.centred(sample.values) >= level).any(axis=0, keepdims=True)
        known = np.ones(sample.values.shape, bool) if sample.valid is None else sample.valid
        clear = known & ~maximum_filter(clipped, (1, 1, *self._extent))
        if clear.sum() < known.sum() / 4:
            clear = known & ~clipped
        return Pixels(sample.values, clear) if clear.any() else sample

    def _choose_beta(self, sample: Pixels) -> float | str:
        is_whole = sample.values.shape[2:] == self.layout.grid
        plan = replace(self, boundary=self.boundary if is_whole else "unknown", saturation=None)
        problem, start = plan._set_up(self._away_from_highlights(sample))
        contrast = self.survey.contrast
        noise = max(self.survey.sigma, 2e-3 * contrast)  # No kernel is exact, nor is float32.
        problem = problem._with(sigma=problem.sigma if problem.sigma is None else noise)

        def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
            steps = 14 if nearby is None else 7
            solver = replace(self._own_solver(), tol=0, max_iter=steps)
            return self._deblurred(trial, start if nearby is None else nearby, solver, Stages())

        if self.regularizer is None:
            guess = 0.22 * noise**1.4 / contrast**0.4
            search = {"guess": guess, "ratio": 1.8, "lowest": guess / 30, "highest": 100 * guess}
        else:
            search = {"guess": first_guess(problem, start.ravel()) / 3}
        if problem._count < FEWEST_DATA:
            return search["guess"]
        return choose_beta(problem, fit, **search)[0]
