"""Denoising under one prior, whose solution is that prior's proximal step."""

import math

from numpy.typing import NDArray

from invgd.linalg.backend import norm
from invgd.objective.lower import Objective
from invgd.solvers.loop import Solver, WarmRun
from invgd.solvers.stopping import Ending, share_of


def is_one_step(objective: Objective) -> bool:
    is_plain = objective.is_least_squares and objective.operator is objective.weights is None
    is_alone = len(objective.terms) == len(objective.proximal) == 1
    return is_plain and is_alone and objective.terms[0].operator is None


class OneStepRun(WarmRun):
    may_diverge = False

    def __init__(self, solver: Solver, objective: Objective, x0: NDArray) -> None:
        super().__init__(solver, objective)
        self._x = x0

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "OneStepRun":
        return OneStepRun(self.solver, objective, self._x)

    def model(self) -> NDArray:
        return self._x

    def step(self) -> Ending | None:
        if self.count:
            return self.ending()
        (term,), data = self.objective.terms, self.objective.loss(self._x).data
        data = (data if self._x.dtype.kind == "c" else data.real).astype(self._x.dtype)
        self._x = term.prox(data.reshape(self.objective.dims), 1.0).ravel()
        moved = norm(self._x - data)
        self.record(
            step=1.0,
            misfit=moved / math.sqrt(data.size),
            change=share_of(moved, norm(self._x) or math.inf),
            objective=moved**2 / 2 + term.finite_value(self._x),
        )
        return None

    def ending(self) -> Ending:
        return Ending("one proximal step is the solution", True)
