"""A start for a penalty with a cut-off, which never wins back what lies beyond it."""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from invgd.objective.penalties import Huber, Tukey
from invgd.objective.problem import Problem
from invgd.solvers.beta.choice import FEWEST_DATA
from invgd.solvers.beta.noise_levels import sets_of
from invgd.solvers.run import Solver, Watch, finish
from invgd.solvers.search import Search


def convex_start(problem: Problem, solver: Solver, start: NDArray, watch: Watch) -> NDArray | None:
    """The flat solution with Huber's penalty in its place; `None` if the problem has no Tukey."""
    losses = [term.loss for term in sets_of(problem)]
    if not any(isinstance(each, Tukey) for each in (*losses, *(p.penalty for p in problem.parts))):
        return None
    losses = list(map(_convex, losses))
    problem = problem.replace(loss=losses if problem.terms else losses[0])
    if problem.priors:
        if problem.count < FEWEST_DATA:
            return None
        parts = [replace(part, penalty=_convex(part.penalty)) for part in problem.parts]
        problem = problem.replace(regularizer=problem.regularizer.with_parts(parts), beta="auto")
    choice = Search(problem, solver, start, watch, is_lenient=True).choice()
    return finish(choice.run or solver.start(choice.problem, start.copy()), watch).x.flatten()


def _convex(penalty: Any) -> Any:
    return Huber() if isinstance(penalty, Tukey) else penalty
