"""Choosing for a stack of photon counts on a dark ground, which takes `ScaledDescent`."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd.imaging.deblurring import Deblurring
from invgd.imaging.photon_deblurring import PhotonDeblurring
from invgd.imaging.risks import Risks, Search
from invgd.imaging.stages import Stages
from invgd.noise.field import Repair
from invgd.objective import Problem
from invgd.sampling.layout import Pixels

# Set on seeded stacks of beads and filaments with 10 to 1000 photons at their brightest.
_USUAL_BETA = 0.04  # Beside the pull of the noise on a voxel.
# A sample that holds mostly ground asks for a far larger β than its lights can bear.
_STEP, _REACH = 2.5, 2.6


def in_counts(plan: Deblurring, sample: Pixels) -> PhotonDeblurring | None:
    """The plan with one photon as its unit and none as its level; `None` for other data."""
    statistics = plan.statistics
    noise = statistics.noise
    is_stack = len(plan.layout.grid) == 3 and plan.adapts and plan.keeps_flux
    if not (is_stack and len(noise.curves) == len(plan.dark) == 1 and noise.plateau == 1):
        return None
    curve = noise.curves[0]
    if (
        not curve.is_line
        or plan.denoiser is not None
        or plan.psf.min() < 0
        or _is_clipped(plan, sample)
    ):
        return None
    gain = noise.sigma**2 * curve.slope
    # Read noise counts as more photons, and so lowers this level.
    zero = min(curve.levels[0] - curve.variances[0] / curve.slope, plan.dark[0] - 1e-3 * gain)
    contrast = statistics.contrast * statistics.unit / gain
    beta = plan.beta if isinstance(plan.beta, str) else plan.beta * statistics.unit / gain
    statistics = replace(statistics, level=float(zero), unit=float(gain), contrast=contrast)
    return replace(PhotonDeblurring.of(plan), statistics=statistics, beta=beta, saturation=None)


def _is_clipped(plan: Deblurring, sample: Pixels) -> bool:
    """A few counts share the highest value by chance; clipped ones pile up there."""
    if plan.saturation_level(sample) is None:
        return False
    counts = np.unique(sample.known(), return_counts=True)[1]
    return not isinstance(plan.saturation, str) or counts[-1] > 2 * counts[-4:-1].max(initial=0)


def chosen_beta(plan: Deblurring, sample: Repair) -> float:
    """By the plan's rule, for a plan that counts photons."""
    if not isinstance(plan.beta, str):
        return plan.beta
    problem, start = plan.problem(sample)
    solver = plan.default_solver()
    steps: dict[float, list[float]] = {}

    def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
        """Lagged steps are chaotic, so the nudged data must take the same ones."""
        stages = Stages()
        x = stages.solve("trial", trial, replace(solver, steps=steps.get(trial.beta, ())), start)
        steps.setdefault(trial.beta, stages.results["trial"].history["step"].tolist())
        return x

    statistics, values = plan.statistics, plan.filled(sample)
    noise = statistics.sigma * statistics.noise.draw(values)
    noise = plan.as_data(problem, np.pad(noise, plan.margins(values.shape)))
    noise = noise.clip(-3 * problem.data, 3 * problem.data)  # A nudged count stays positive.
    risks = Risks(problem, fit, noise, [None if problem.weights is None else problem.weights > 0])
    guess = _USUAL_BETA * statistics.sigma * math.sqrt(np.sum(plan.psf**2))
    search = Search(guess, _STEP, guess / _REACH, _REACH * guess)
    return risks.matching_misfit(search) if plan.beta == "discrepancy" else risks.best(search)
