"""A user's function or generator as a solver."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg.backend import in_precision, norm
from invgd.objective.lower import Objective
from invgd.objective.problem import Problem
from invgd.solvers.loop import Run, Solver
from invgd.solvers.stopping import Ending

_CALM_STEPS = 5  # One short step proves nothing.


@dataclass(frozen=True, kw_only=True)
class FunctionSolver(Solver):
    """It alone is handed a `Problem`. `tol` and `max_iter` end a generator that would not."""

    function: Callable[[Problem, NDArray], Any]
    problem: Any = None
    tol: float = 3e-7
    max_iter: int = 20_000

    def require_suited(self, objective: Objective) -> None:
        """That is for the function to say."""

    def start(self, objective: Objective, x0: NDArray) -> Run:
        problem = self.problem
        chosen = {"beta": problem.stated_beta(objective.betas)}
        if problem.sets.open_levels:
            chosen["sigma"] = problem.stated_sigma(objective.sets.sigma)
        if problem.loss == "poisson" and objective.bounds and np.all(objective.bounds[0] == 0):
            x0 = np.maximum(x0, 0.01 * np.abs(x0).mean())  # Multiplicative steps never leave zero.
        return _FunctionRun(self, objective, objective.clipped(x0), problem.replace(**chosen))

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


class _FunctionRun(Run):
    unfinished = Ending("the model still changes: end the generator, or stop it by callback")

    def __init__(self, solver: Solver, objective: Objective, x0: NDArray, problem: Problem) -> None:
        super().__init__(solver, objective)
        self._x, self._models = x0, self._each_model(problem)

    def model(self) -> NDArray:
        return self._x

    def step(self) -> Ending | None:
        objective, x = self.objective, next(self._models, None)
        if x is None and not self.count:
            raise ValueError(f"solver {self.solver.name} yielded no model")
        if x is None:
            return Ending("the solver finished", True)
        if not np.isfinite(x).all():
            return Ending("diverged: it gave NaN or infinity, so the last model is returned")
        step, self._x = float(np.linalg.norm(x - self._x)), x
        loss, value = objective.frozen_loss(in_precision(objective.output(x), x))
        self.record(
            step=step,
            misfit=math.sqrt(loss.squared_misfit / objective.count),
            change=step / (norm(x) or math.inf),
            objective=value + objective.penalty(x),
        )
        return None

    def ending(self) -> Ending | None:
        changes = self.history["change"][-_CALM_STEPS:]
        is_calm = len(changes) == _CALM_STEPS and max(changes) < self.solver.tol
        return Ending("the model no longer changes", True) if is_calm else None

    def _each_model(self, problem: Problem) -> Iterator[NDArray]:
        name, dims = f"the model from solver {self.solver.name}", problem.dims
        outcome = self.solver.function(problem, self._x.reshape(dims).copy())
        for model in outcome if isinstance(outcome, Iterator) else [outcome]:
            array = check.numeric_array(name, getattr(model, "x", model), allow_complex=True)
            if not check.fits(array.shape, dims):
                raise ValueError(f"{name} has shape {array.shape}, but must have {dims}")
            dtype = np.result_type(self._x, 1j if np.iscomplexobj(array) else 1.0)
            yield np.array(array, dtype, order="C").ravel()
