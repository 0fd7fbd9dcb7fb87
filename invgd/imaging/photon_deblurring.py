"""Deblurring a stack of photon counts on a dark ground: lagged steps under the Poisson loss."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.imaging.deblurring import Deblurring
from invgd.imaging.denoising import EDGE_THRESHOLD, variation_steps
from invgd.imaging.stages import Stages
from invgd.noise.field import Repair
from invgd.objective import Huber, Problem
from invgd.operators import Gradient
from invgd.solvers import ScaledDescent

# Set on the seeded stacks of benchmarks/scenes.py, with 8 to 1000 photons at their brightest.
_STEPS, _START_BOX = 24, 5  # They start from the means over a box.
_RIPPLES = 0.6  # What they leave, beside the noise.


@dataclass(frozen=True, eq=False, kw_only=True)
class PhotonDeblurring(Deblurring):
    """Its working unit is one photon."""

    @classmethod
    def of(cls, plan: Deblurring) -> Self:
        return cls(**{field.name: getattr(plan, field.name) for field in fields(plan)})

    def problem(self, repair: Repair) -> tuple[Problem, NDArray]:
        """Weighted by the mean variance, so that β means what it does for least squares."""
        counts, valid = self.statistics.centred(self.filled(repair)), repair.measured().valid
        counts, margins = counts.clip(0, out=counts), self.margins(counts.shape)
        weights = np.full(counts.shape, self.statistics.sigma**2, counts.dtype)
        weights = np.pad(weights if valid is None else weights * valid, margins)
        start = ndimage.uniform_filter(counts, (1, 1, *[_START_BOX] * (counts.ndim - 2)))
        counts, start = np.pad(counts, margins), np.pad(start, margins, mode="edge")
        prior = self._regularizer(Gradient, counts.shape, Huber(self.statistics.sigma))
        options: Any = {"weights": weights, "bounds": self._working_bounds(counts.shape)}
        blur = self._blur(counts.shape)
        return Problem(blur, counts, prior, beta=self.beta, loss="poisson", **options), start

    def default_solver(self) -> Any:
        return ScaledDescent(tol=0, max_iter=_STEPS)

    def _corrected(self, problem: Problem, x: NDArray, stages: Stages) -> tuple[Problem, NDArray]:
        """Without the ripples that so few steps leave."""
        if not problem.beta:
            return problem, x
        mean, contrast = self.statistics.sigma**2, self.statistics.contrast
        # The noise of a count, in the mean over all photons. Blur dims a bead, and so spares it.
        strength = _RIPPLES * math.sqrt(mean + contrast**2 / mean)
        huber = Huber(EDGE_THRESHOLD * strength)
        prior = self._regularizer(Gradient, x.shape, huber, symmetric=True)
        # The last stage's β is the one that the user is told.
        smoothing = Problem(None, x, strength / problem.beta * prior, beta=problem.beta)
        return problem, stages.solve("denoise", smoothing, variation_steps(1.0), x)

    @property
    def _is_reweighted(self) -> bool:
        return False
