"""Solutions over a range of β, for those who want to look at each."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from invgd import _checks as check
from invgd.objective.betas import is_rule
from invgd.objective.problem import Problem
from invgd.objective.regularizer import checked_regularizer
from invgd.objective.sets import per_set
from invgd.solvers.beta import rules
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.path import recorded, stage_of
from invgd.solvers.fit import Fit, default_solver
from invgd.solvers.named import balanced
from invgd.solvers.path import BetaPath
from invgd.solvers.solve import AnySolver, checked_solver, solve
from invgd.solvers.start import starting_model


def beta_path(
    problem: Problem,
    betas: ArrayLike | None = None,
    solver: AnySolver | None = None,
    *,
    x0: Any = None,
    check_adjoint: bool = True,
) -> BetaPath:
    """Solve in full for several β, from the largest down. The outcome's `plot()` draws the L-curve.

    Args:
        problem: Its own β is not used. Of several weights, those that it leaves open move, or else
            all. They keep the ratios that `solve` gives them, and β is the first.
        betas: By default, those that `solve` tries.
        solver: As for `solve`.
        x0: The start for the largest β, as for `solve`.
        check_adjoint: As for `solve`.
    """

    def at(weights: list[Any]) -> Problem:
        return problem.replace(beta=problem.stated_beta(weights))

    checked_regularizer(problem.regularizer)
    moving = [k for k, beta in enumerate(problem.betas) if is_rule(beta)]
    moving = moving or [k for k, beta in enumerate(problem.betas) if beta] or [0]
    weights = list(problem.lowered().betas)
    if betas is None or (len(moving) > 1 and is_rule(problem.beta)):
        # As a function, the rule neither warns nor asks for many data.
        opened = at([rules.auto if k in moving else w for k, w in enumerate(weights)])
        own = solve(opened, x0=x0, check_adjoint=check_adjoint)
        weights = list(problem.replace(beta=own.beta).betas)
        betas = betas if betas is not None else own.path.beta if own.path else weights[moving[0]]
    values = np.unique(check.finite_array("betas", np.atleast_1d(betas)).astype(float))
    check.non_negative("betas", values[0])
    ratios = {k: weights[k] / weights[moving[0]] if k != moving[0] else 1.0 for k in moving}

    results: list[Any] = []
    stages = []
    for beta in values[::-1].tolist():
        stated = at([beta * ratios[k] if k in ratios else w for k, w in enumerate(weights)])
        result = solve(
            stated, solver, x0=results[0].x if results else x0, check_adjoint=check_adjoint
        )
        plain, x = balanced(stated, result.x)
        objective = replace(plain.lowered(), is_lenient=not check_adjoint)
        found, x = (
            per_set(result.sigma, 1) if plain.sets.open_levels else (),
            starting_model(objective, x),
        )
        levelled = Levelled(objective).with_levels({k: found[k] for k in plain.sets.open_levels})
        fit = Fit.by(checked_solver(solver) or default_solver(objective), objective)
        trial = levelled.measured(fit, x)
        stages.append(stage_of(trial, moving, x, objective.residual(objective.output(x))))
        figures: dict[str, Any] = levelled.figures(trial)
        results.insert(0, replace(result, **figures))
    scores = np.array([result.score for result in results])
    return replace(recorded(stages, trial.gauge), score=scores, results=results)
