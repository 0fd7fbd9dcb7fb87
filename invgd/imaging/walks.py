"""The core's choice of β, for a plan whose prior or noise is not one that the recipes know."""

import math

from numpy.typing import NDArray

from invgd.imaging.risks import Refit
from invgd.noise.estimate import rough_level
from invgd.objective import Problem
from invgd.objective.lower import Objective
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.path import Walk
from invgd.solvers.beta.weights import first_guess
from invgd.solvers.fit import Fit, RefitRun


def guessed_beta(problem: Problem, start: NDArray) -> float:
    """For σ, or else for the noise that the jumps between neighbours show."""
    valid = None if problem.weights is None else problem.weights > 0
    weight = 1.0 if valid is None else float(problem.weights[valid].mean())
    jumps = rough_level(problem.data, valid) * weight**0.5
    sigma = jumps if problem.sigma is None else max(problem.sigma, 0.1 * jumps)
    return first_guess(problem.lowered(), problem.regularizer.terms, start.ravel(), sigma**2)


def walked_beta(
    problem: Problem,
    refit: Refit,
    guess: float,
    start: NDArray,
    limits: tuple[float, float] | None = None,
) -> float:
    """By the rule that the problem names."""

    def refit_lowered(objective: Objective, nearby: NDArray | None) -> NDArray:
        data = objective.data.reshape(problem.data.shape)
        return refit(problem.replace(beta=objective.betas[0], data=data), nearby)

    fit = Fit(lambda each, _: RefitRun(refit_lowered, each))
    walk = Walk(Levelled(problem.replace(beta=guess).lowered()).trial(fit, start.ravel()), [0])
    lowest, highest = (math.log2(limit / guess) for limit in limits or (1e-13 * guess, 1e6 * guess))
    walk.to_the_end(lowest, highest)
    return walk.choose(problem.beta).chosen
