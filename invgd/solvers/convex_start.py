"""A start for a penalty that is not convex, and never wins back what it has cut off."""

from dataclasses import replace

from numpy.typing import NDArray

from invgd.objective.penalties import Cauchy, Huber, Tukey
from invgd.objective.problem import Problem
from invgd.solvers.beta.choice import FEWEST_DATA
from invgd.solvers.beta.noise_levels import open_levels, sets_of, with_levels
from invgd.solvers.run import Solver, Watch, finish
from invgd.solvers.search import Search


def convex_start(
    problem: Problem, solver: Solver, start: NDArray, watch: Watch
) -> tuple[Problem, NDArray | None]:
    """The flat solution with Huber's penalty in place of such ones; `None` if there are none.

    The problem takes that fit's noise levels, as an MM-estimate does (Yohai, 1987): a loss that
    ignores data could shrink its own threshold without end.
    """
    losses = [term.loss for term in sets_of(problem)]
    is_cut = [isinstance(loss, Tukey | Cauchy) for loss in losses]
    has_tukey = any(isinstance(part.penalty, Tukey) for part in problem.parts)
    if not (any(is_cut) or has_tukey) or (problem.priors and problem.count < FEWEST_DATA):
        return problem, None
    losses = [Huber() if cut else loss for loss, cut in zip(losses, is_cut, strict=True)]
    convex = problem.replace(loss=losses if problem.terms else losses[0])
    if problem.priors:
        parts = [
            replace(part, penalty=Huber()) if isinstance(part.penalty, Tukey) else part
            for part in problem.parts
        ]
        convex = convex.replace(regularizer=problem.regularizer.with_parts(parts), beta="auto")
    choice = Search(convex, solver, start, watch, is_lenient=True).choice()
    x = finish(choice.run or solver.start(choice.problem, start.copy()), watch).x.flatten()
    return with_levels(problem, {k: choice.levels[k] for k in open_levels(problem)}), x
