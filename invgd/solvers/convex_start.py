"""A start for a penalty that is not convex, and never wins back what it has cut off.

A robust loss of that kind also leaves the noise level to its convex stand-in, as an MM-estimate
does (Yohai, 1987): one that ignores data could shrink its own threshold without end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from invgd.objective.functions.penalties import Huber, cuts_off, is_convex
from invgd.objective.lower import Objective
from invgd.solvers.beta.choice import FEWEST_DATA, choose
from invgd.solvers.fit import Fit
from invgd.solvers.loop import finish


def convex_start(
    objective: Objective, stated: Sequence[Any], fit: Fit, start: NDArray, needs_model: bool
) -> tuple[Objective, NDArray | None]:
    """The objective with the noise levels that its stand-in finds; and that one's solution.

    The stand-in chooses its own weights, so neither depends on whether β was given.
    """

    def stand_in(term: Any) -> Any:
        return replace(term, penalty=Huber()) if term.is_smooth and cuts_off(term.penalty) else term

    sets, can_choose = objective.sets, objective.count >= FEWEST_DATA
    is_bent = not all(is_convex(one.penalty()) for one in sets.each if one.is_robust)
    is_cut = can_choose and any(stand_in(term) is not term for term in objective.smooth)
    if not ((is_bent and sets.open_levels) or (needs_model and (is_bent or is_cut))):
        return objective, None
    convex = objective.with_sets(replace(sets, are_convexified=True))
    if can_choose:
        priors = tuple(tuple(map(stand_in, prior)) for prior in objective.priors)
        if not any(term.has_schedule for term in objective.terms):
            stated = [beta and "auto" for beta in stated]
        convex = replace(convex, priors=priors)
    choice = choose(convex, stated, fit, start)
    if is_bent:
        objective = objective.with_sets(sets.with_levels(choice.levelled.levels))
    if not needs_model:
        return objective, None
    run = choice.continued() or fit.begin(choice.objective, start.copy())
    return objective, finish(run, fit.watch).x
