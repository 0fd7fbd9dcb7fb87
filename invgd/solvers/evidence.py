"""The evidence of a family of problems, under a Gaussian prior whose weight follows its maximum.

A prior such as total variation has no evidence that can be computed, and its fit prefers too narrow
a blur. So each is replaced by the quadratic one on the same operator.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.objective.betas import is_rule
from invgd.objective.functions.penalties import Quadratic
from invgd.objective.lower import Objective
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.operators.differences import Gradient
from invgd.operators.values import Values
from invgd.solvers.beta import rules
from invgd.solvers.beta.choice import choose
from invgd.solvers.constraints import is_constraint
from invgd.solvers.derivatives import check_derivatives
from invgd.solvers.fit import Fit, default_solver
from invgd.solvers.named import balanced
from invgd.solvers.products import counted
from invgd.solvers.score import score_of
from invgd.solvers.start import starting_model


class Point(NamedTuple):
    """Of −log(evidence). The slope and the curvature are those with β at its best."""

    slope: NDArray
    curvature: NDArray
    plain: NDArray  # The curvature at a fixed β,
    coupling: NDArray  # and that between each parameter and log β.
    variance: float
    change_of_beta: float  # That which would bring log β to its best,
    response: NDArray  # and its further change with each parameter.
    state: tuple[Any, float]  # The model, and the logarithm of the factor on β.


class Evidence:
    """It keeps the model, the weights and the noise levels from one problem to the next."""

    def __init__(self, x0: Any) -> None:
        self.x, self._counts, self.products = x0, list[Any](), 0
        self._betas: Any = None
        self.levels: dict[int, float] = {}
        self._factor = self._unseen = 0.0

    def choose(self, problem: Problem) -> bool:
        """The noise levels, and the β of least risk. Returns whether the levels have stayed."""
        problem, objective, start = self._lowered(problem)
        if self._betas is None:
            check_derivatives(problem, start)
        pairs = zip(problem.priors, objective.priors, problem.betas, strict=True)
        # As a function, the rule does not ask for many data.
        stated = [rules.auto if is_rule(w) or (w and R.terms != own) else w for R, own, w in pairs]
        choice = choose(objective, stated, Fit.by(default_solver(objective), objective), start)
        levels, path = choice.levelled.levels, choice.figures.get("path")
        changes = [abs(math.log(s / self.levels.get(k, s))) for k, s in levels.items()]
        is_steady = self._betas is not None and max(changes, default=0) < 0.3
        if not is_steady:
            self._betas, self._factor, self.levels = choice.objective.betas, 0.0, levels
            self._is_open, self._unseen = bool(path), path.freedom[-1] if path else 0.0
        self._count()
        return is_steady

    def at(self, problem: Problem, nearby: Mapping[str, Problem], units: NDArray) -> Point:
        """`nearby` has the problem after a small step in each parameter, which `units` rescale."""
        problem, objective, start = self._lowered(problem)
        others = []
        for name, other in nearby.items():
            if (other.dims, other.data.shape) != (problem.dims, problem.data.shape):
                raise ValueError(f"the shape of the model or of the data changes with {name!r}")
            other = other.rescaled(problem.unknowns.units) if problem.unknowns else other
            others.append(self._weighted(_gaussian(self._counted(other).lowered(), start)))
        fit = Fit.by(default_solver(objective), objective)
        score = score_of(self._weighted(objective), others, fit, start, self._unseen)
        self.x = (
            problem.unknowns.split(score.x) if problem.unknowns else score.x.reshape(problem.dims)
        )
        self._count()

        units = np.append(units, -0.5)  # A gain on the operator acts as its inverse square on β.
        slope, curvature = units * score.slope, units * score.curvature * units[:, None]
        per_own = 1 / curvature[-1, -1] if self._is_open and curvature[-1, -1] > 0 else 0.0
        plain, coupling = curvature[:-1, :-1], curvature[-1, :-1] * self._is_open
        # β enters the data's covariance from both sides, which doubles its curvature.
        change = -per_own * slope[-1]
        return Point(
            slope=slope[:-1] + coupling * np.clip(change, -2, 2),
            curvature=plain - per_own * np.outer(coupling, coupling),
            plain=plain,
            coupling=coupling,
            variance=score.variance,
            change_of_beta=change / 2 * (abs(slope[-1] * change) > 0.1),
            response=-per_own * coupling,
            state=(self.x, self._factor),
        )

    def follow(self, point: Point, move: NDArray) -> None:
        """Prepare for the problem at this move from a point."""
        self.x, factor = point.state
        self._factor = factor + float(np.clip(point.change_of_beta + point.response @ move, -2, 2))

    def _lowered(self, problem: Problem) -> tuple[Problem, Objective, NDArray]:
        problem, x = balanced(self._counted(problem), self.x)
        start = starting_model(objective := problem.lowered(), x)
        return problem, _gaussian(objective, start), start

    def _weighted(self, objective: Objective) -> Objective:
        objective = objective.with_sets(objective.sets.with_levels(self.levels))
        if not self._is_open:
            return objective
        return objective.with_betas([math.exp(self._factor) * beta for beta in self._betas])

    def _counted(self, problem: Problem) -> Problem:
        if any(problem.operator is known for known, _ in self._counts):
            return problem
        problem, count = counted(problem)
        self._counts.append((problem.operator, count))
        return problem

    def _count(self) -> None:
        self.products += sum(count() for _, count in self._counts)
        self._counts.clear()


def _gaussian(objective: Objective, x: NDArray) -> Objective:
    """Constraints stay, and a robust loss is convex."""

    def stand_in(term: Any) -> Any:
        if term.is_smooth:
            return term if term.is_quadratic else replace(term, penalty=Quadratic())
        if is_constraint(term, x):
            return term
        operator = (
            Gradient(objective.dims)
            if term.is_denoiser
            else term.operator or Values(objective.dims)
        )
        (made,) = Regularizer(operator, Quadratic()).terms
        return replace(made, reference=term.reference)

    priors = tuple(tuple(map(stand_in, prior)) for prior in objective.priors)
    return replace(objective, priors=priors).with_sets(
        replace(objective.sets, are_convexified=True)
    )
