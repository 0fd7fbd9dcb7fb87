"""The one loop that every solver runs in: take a step, record it, tell the watcher.

A solver is a small immutable object that starts a `Run`. The run takes the steps and decides when
it is done; the loop turns it into a `Result`.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.solvers.preconditioners.choice import checked_preconditioner
from invgd.solvers.result import STOPPED, Result

History = dict[str, list[float]]
Watch = Callable[[Callable[[], Result]], Any]


class Ending(NamedTuple):
    message: str
    converged: bool = False


AT_PRECISION = Ending("reached the limit of the floating-point precision", True)
AS_ASKED = Ending("took the steps asked for", True)


class Run:
    """A solver at work on one problem, whose β is a number."""

    optimality: float | None = None  # If the run measures it.
    is_lenient = False  # Whether the adjoint, and so the gradient, may be a little off.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.history: History = defaultdict(list, step=[], misfit=[], change=[], objective=[])

    def steps(self) -> Iterator[Ending | None]:
        """`None` after each step that it has recorded, and at last why it ends."""
        raise NotImplementedError

    def model(self) -> NDArray:
        """The current model, shaped. It may change with the next step."""
        raise NotImplementedError

    @property
    def count(self) -> int:
        return len(self.history["step"])

    def record(self, **figures: float) -> None:
        for name, figure in figures.items():
            self.history[name].append(figure)

    def result(self, ending: Ending, copy: bool = False) -> Result:
        beta = float(self.problem.beta)
        return Result(
            x=self.model().copy() if copy else self.model(),
            iterations=self.count,
            converged=ending.converged,
            message=ending.message,
            beta=None if beta == np.inf else beta,
            sigma=self.problem.sigma,
            optimality=self.optimality,
            history={name: np.array(each[: self.count]) for name, each in self.history.items()},
        )


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The base of our solvers. One of your own can be a plain function; see `solve`."""

    tol: float = 1e-4
    max_iter: int = 1000
    preconditioner: Any = None

    def __post_init__(self) -> None:
        check.non_negative("tol", self.tol)
        check.integer("max_iter", self.max_iter, minimum=0)
        checked_preconditioner(self.preconditioner)

    def start(self, problem: Problem, x0: NDArray) -> Run:
        """A run from the flat `x0`, which it takes over."""
        raise NotImplementedError

    @property
    def is_local(self) -> bool:
        """Whether no sum over the model plays a part in its steps, so tiles can repeat them."""
        return False

    @property
    def name(self) -> str:
        return type(self).__name__


def finish(run: Run, watch: Watch | None = None) -> Result:
    """Take all steps, unless `watch`, given a function for the result so far, returns true."""
    for ending in run.steps():
        if ending is not None:
            return run.result(ending)
        if watch and watch(lambda: run.result(Ending("running"), copy=True)):
            break
    return run.result(Ending(STOPPED))


def report(result: Result, solver: Solver) -> None:
    """Log the outcome, and warn if it is not the one asked for."""
    logging.getLogger("invgd").info("%s: %r", solver.name, result)
    if not (result.converged or result.was_stopped):
        message = f"{solver.name} stopped after {result.iterations} steps: {result.message}"
        check.warn(message, check.ConvergenceWarning)
