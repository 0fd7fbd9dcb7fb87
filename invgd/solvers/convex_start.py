"""A start for Tukey's penalty, which never wins back what lies beyond its cut-off."""

from dataclasses import replace

from numpy.typing import NDArray

from invgd.objective.penalties import Huber, Tukey
from invgd.objective.problem import Problem
from invgd.solvers.beta.choice import Search
from invgd.solvers.beta.path import FEWEST_DATA
from invgd.solvers.run import Solver, Watch, finish


def convex_start(problem: Problem, solver: Solver, start: NDArray, watch: Watch) -> NDArray | None:
    """The flat solution with Huber's penalty in its place; `None` if the problem has no Tukey."""
    has_tukey = any(isinstance(part.penalty, Tukey) for part in problem.parts)
    if not (has_tukey or isinstance(problem.loss, Tukey)):
        return None
    if isinstance(problem.loss, Tukey):
        problem = problem.replace(loss=Huber())
    if problem.priors:
        if problem.count < FEWEST_DATA:
            return None
        parts = [
            replace(part, penalty=Huber()) if isinstance(part.penalty, Tukey) else part
            for part in problem.parts
        ]
        problem = problem.replace(regularizer=problem.regularizer.with_parts(parts), beta="auto")
    search = Search(problem, solver, start, is_lenient=True)
    finish(search, watch)
    return finish(
        search.warm_run() or solver.start(search.problem, start.copy()), watch
    ).x.flatten()
