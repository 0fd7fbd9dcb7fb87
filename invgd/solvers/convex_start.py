"""A start for a penalty that is not convex, and never wins back what it has cut off.

A robust loss of that kind also leaves β and the noise level to its convex stand-in, as an
MM-estimate does (Yohai, 1987): one that ignores data could shrink its own threshold without end.
"""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from invgd.objective.functions.penalties import Huber, cuts_off, is_convex
from invgd.objective.lower import Objective
from invgd.solvers.beta.choice import FEWEST_DATA, choose
from invgd.solvers.fit import Fit
from invgd.solvers.loop import finish


def with_convex_losses(objective: Objective, are_convexified: bool = True) -> Objective:
    """The same object, if its losses are all convex as they were stated."""
    sets = objective.sets
    if all(is_convex(one.penalty()) for one in sets.each if one.is_robust):
        return objective
    return objective.with_sets(replace(sets, are_convexified=are_convexified))


def under_convex_priors(objective: Objective, fit: Fit, start: NDArray) -> NDArray | None:
    """The solution with Huber's penalty for each prior that cuts off, if any does."""

    def stand_in(term: Any) -> Any:
        return replace(term, penalty=Huber()) if term.is_smooth and cuts_off(term.penalty) else term

    is_needed = any(stand_in(term) is not term for term in objective.smooth)
    if not is_needed or objective.count < FEWEST_DATA:
        return None
    convex = objective.with_terms([stand_in(term) for prior in objective.priors for term in prior])
    choice = choose(convex, ["auto"], fit, start)
    return finish(choice.continued() or fit.begin(choice.objective, start.copy()), fit.watch).x
