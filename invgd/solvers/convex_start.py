"""A start for a penalty that is not convex, and never wins back what it has cut off."""

from dataclasses import replace

from numpy.typing import NDArray

from invgd.objective.penalties import Cauchy, Huber, Tukey
from invgd.objective.problem import Problem
from invgd.solvers.beta.choice import FEWEST_DATA
from invgd.solvers.run import Solver, Watch, finish
from invgd.solvers.search import Search


def convex_start(
    problem: Problem, solver: Solver, start: NDArray, watch: Watch, is_wanted: bool
) -> tuple[Problem, NDArray | None]:
    """The flat solution with Huber's penalty in place of such ones, if it is wanted and needed.

    The problem takes that fit's noise levels in any case, as an MM-estimate does (Yohai, 1987):
    a loss that ignores data could shrink its own threshold without end.
    """
    is_cut = [isinstance(term.loss, Tukey | Cauchy) for term in problem.sets]
    has_tukey = any(isinstance(part.penalty, Tukey) for part in problem.parts)
    is_needed = any(is_cut) or has_tukey if is_wanted else any(is_cut) and problem.open_levels
    if not is_needed or (problem.priors and problem.count < FEWEST_DATA):
        return problem, None
    losses = [Huber() if cut else t.loss for t, cut in zip(problem.sets, is_cut, strict=True)]
    convex = problem.replace(loss=losses if problem.terms else losses[0])
    if problem.priors:
        parts = [
            replace(part, penalty=Huber()) if isinstance(part.penalty, Tukey) else part
            for part in problem.parts
        ]
        convex = convex.replace(regularizer=problem.regularizer.with_parts(parts), beta="auto")
    choice = Search(convex, solver, start, watch, is_lenient=True).choice()
    problem = problem.with_levels({k: choice.levelled.levels[k] for k in problem.open_levels})
    if not is_wanted:
        return problem, None
    run = choice.run or solver.start(choice.problem, start.copy())
    return problem, finish(run, watch).x.flatten()
