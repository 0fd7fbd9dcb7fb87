"""A user's function or generator as a solver."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.objective.state import State
from invgd.solvers.run import Run, Solver
from invgd.solvers.stopping import Ending

_CALM_STEPS = 5  # One short step proves nothing.


@dataclass(frozen=True, kw_only=True)
class FunctionSolver(Solver):
    """`tol` and `max_iter` end a generator that would go on for ever."""

    function: Callable[[Problem, NDArray], Any]
    tol: float = 3e-7
    max_iter: int = 20_000

    def start(self, problem: Problem, x0: NDArray) -> Run:
        return _FunctionRun(self, problem, x0)

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


class _FunctionRun(Run):
    def __init__(self, solver: FunctionSolver, problem: Problem, x0: NDArray) -> None:
        super().__init__(problem)
        self._solver = solver
        if problem.loss == "poisson" and problem.bounds and np.all(problem.bounds[0] == 0):
            x0 = np.maximum(x0, 0.01 * np.abs(x0).mean())  # Multiplicative steps never leave zero.
        self._x = x0 if problem.bounds is None else x0.clip(*problem.bounds).astype(x0.dtype)

    def model(self) -> NDArray:
        return self._x.reshape(self.problem.dims)

    def steps(self) -> Iterator[Ending | None]:
        solver = self._solver
        outcome = solver.function(self.problem, self.model().copy())
        for model in outcome if isinstance(outcome, Iterator) else [outcome]:
            x = self._checked(model)
            if not np.isfinite(x).all():
                yield Ending("diverged: it gave NaN or infinity, so the last model is returned")
            step, self._x = float(np.linalg.norm(x - self._x)), x
            state = State(self.problem, x.copy())
            change = step / (state.size or math.inf)
            self.record(step=step, misfit=state.misfit(), change=change, objective=state.value)
            yield None
            if (
                self.count >= _CALM_STEPS
                and max(self.history["change"][-_CALM_STEPS:]) < solver.tol
            ):
                yield Ending("the model no longer changes", True)
            if self.count == solver.max_iter:
                yield Ending("the model still changes: end the generator, or stop it by callback")
        if not self.count:
            raise ValueError(f"solver {solver.name} yielded no model")
        yield Ending("the solver finished", True)

    def _checked(self, model: Any) -> NDArray:
        name = f"the model from solver {self._solver.name}"
        array = check.numeric_array(name, getattr(model, "x", model), allow_complex=True)
        if not check.fits(array.shape, self.problem.dims):
            raise ValueError(f"{name} has shape {array.shape}, but must have {self.problem.dims}")
        dtype = np.result_type(self._x.dtype, 1j if np.iscomplexobj(array) else 1.0)
        return np.array(array, dtype, order="C").ravel()
