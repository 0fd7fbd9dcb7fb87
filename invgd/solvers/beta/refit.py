"""Choosing β for a way of solving that cannot pause: a fixed number of steps, or a recipe's."""

import math
from collections.abc import Callable, Iterator

from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.solvers.beta.discrepancy import match_misfit
from invgd.solvers.beta.path import Path
from invgd.solvers.run import WarmRun
from invgd.solvers.stopping import AS_ASKED, Ending

#: Solves a problem, perhaps from the solution for a nearby β, and returns the model.
Refit = Callable[[Problem, NDArray | None], NDArray]


class RefitRun(WarmRun):
    """A run of no steps of its own."""

    def __init__(self, refit: Refit, problem: Problem, nearby: NDArray | None = None) -> None:
        super().__init__(problem)
        self._refit, self._nearby = refit, nearby

    def continued(self, problem: Problem) -> "RefitRun":
        # The twin begins where the run began, so that each has as far to go.
        is_twin = problem.betas == self.problem.betas
        return RefitRun(self._refit, problem, self._nearby if is_twin else self._x)

    def steps(self) -> Iterator[Ending | None]:
        self._x = self._refit(self.problem, self._nearby)
        yield AS_ASKED

    def model(self) -> NDArray:
        return self._x


def choose_beta(
    problem: Problem,
    refit: Refit,
    guess: float,
    rough: NDArray,
    limits: tuple[float, float] | None = None,
) -> float:
    """By the rule that the problem names."""
    factors = () if limits is None else [(limits[0] / guess, limits[1] / guess)]
    path = Path(problem, RefitRun(refit, problem.replace(beta=guess)), rough, *factors)
    for _ in path.steps():
        pass
    return path.choice.betas[0]


def beta_for_misfit(
    problem: Problem, refit: Refit, target: float, least: float, most: float
) -> float:
    """The β between two limits at which the weighted squared misfit is `target`."""
    first = RefitRun(refit, problem.replace(beta=math.exp(math.log(least))))
    search = match_misfit(first, lambda beta: problem.replace(beta=beta), target, least, most)
    try:
        while True:
            next(search)
    except StopIteration as end:
        run, is_met = end.value
    if not is_met or math.isclose(run.problem.beta, least):
        side = "above" if is_met else "below"
        check.warn(f"the misfit stays {side} the noise level for every beta tried; check sigma")
    return run.problem.beta
