"""Choosing on each linearisation of a nonlinear model (Constable, Parker and Constable, 1987).

A linear problem's path costs no simulations, so those go only to the steps that are taken.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from invgd.objective.lower import Objective
from invgd.solvers.fit import Fit
from invgd.solvers.loop import finish

_MOST_MOVES = 25
_LEFT = 0.1  # The share of the excess misfit that a move aims to leave (Hanke, 1997).


def on_linearisations(objective: Objective, choose: Callable[..., Any], fit: Fit, run: Any) -> Any:
    """The last `Choice` that `choose` makes, with a Gauss–Newton run near its solution."""
    quiet, last, levels = Fit(fit.begin, patience=fit.patience), None, None
    for _ in range(_MOST_MOVES):
        choice = choose(run.linearised(objective), quiet, run.model(), False, levels)
        sets = objective.sets.with_levels(choice.levelled.levels)
        chosen = objective.with_sets(sets).with_betas(choice.objective.betas)
        factor = _caution(choice.figures.get("path"), chosen.squares(run.residual()) / chosen.count)
        run = run.continued(chosen.with_betas([factor * beta for beta in chosen.betas]))
        finish(run, fit.watch, until=lambda each: each.has_moved)
        fit.prefer(run)
        now = np.log(np.add([*chosen.betas, *choice.levelled.levels.values()], 1e-300))
        is_steady = last is not None and np.abs(now - last).max(initial=0) < 0.4
        if factor == 1 and run.is_faithful and (is_steady or run.is_stuck):
            break
        last, levels = now, choice.levelled.levels if run.is_faithful else None
    levelled = replace(choice.levelled, objective=chosen)
    return replace(choice, levelled=levelled, run=run.continued(chosen))


def _caution(path: Any, squares: float) -> float:
    """The factor on β that keeps a move short, while the misfit is far above what it promises."""
    if not path or squares < 2 * (promised := np.interp(path.chosen, path.beta, path.misfit) ** 2):
        return 1.0
    aim = math.sqrt(promised + _LEFT * (min(squares, path.misfit[-1] ** 2) - promised))
    beta = math.exp(np.interp(aim, np.maximum.accumulate(path.misfit), np.log(path.beta)))
    return max(beta / path.chosen, 1.0)
