"""The one loop that every solver runs in: take a step, record it, tell the watcher.

A solver is a small immutable object that starts a `Run`. The run takes the steps and decides when
it is done; the loop turns it into a `Result`.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.preconditioners.choice import checked_preconditioner
from invgd.solvers.result import STOPPED, Result
from invgd.solvers.stopping import DIVERGED, Ending

History = dict[str, list[float]]
Watch = Callable[[Any, Callable[[], Result] | None], Any]

_DIVERGED = 1e6


class Run:
    """A solver at work on one problem, whose β is a number."""

    optimality: float | None = None  # If the run measures it.
    is_lenient = False  # Whether the adjoint, and so the gradient, may be a little off.
    may_diverge = True  # Whether the objective can grow without bound.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.history: History = defaultdict(list, step=[], misfit=[], change=[], objective=[])
        self.earlier: History = {}  # Of the steps that chose β.

    def steps(self) -> Iterator[Ending | None]:
        """`None` after each step that it has recorded, and at last why it ends."""
        raise NotImplementedError

    def model(self) -> NDArray:
        """The current model, shaped. It may change with the next step."""
        raise NotImplementedError

    def sequel(self, ending: Ending | None) -> "Run | None":
        """A run that should take over now, after a step or at this ending."""
        return None

    @property
    def count(self) -> int:
        return len(self.history["step"])

    @property
    def beta(self) -> Any:
        """A list if each prior has its own, and `None` for a diffusion."""
        return None if self.problem.beta == np.inf else self.problem.stated_beta(self.problem.betas)

    @property
    def has_diverged(self) -> bool:
        """Whether the objective is a million times both its first value and the data's squares."""
        values = self.history["objective"]
        if not values or values[-1] <= _DIVERGED * abs(values[0]):
            return False
        weights = 1 if self.problem.weights is None else self.problem.weights
        return not values[-1] <= _DIVERGED * np.sum(weights * np.abs(self.problem.data) ** 2.0)

    def record(self, **figures: float) -> None:
        for name, figure in {"beta": self.beta, **figures}.items():
            if figure is not None:
                self.history[name].append(figure)

    def record_as(self, other: "Run") -> None:
        """Note the last step of a run that works for this one."""
        self.record(**{name: each[-1] for name, each in other.history.items() if each})

    def result(self, ending: Ending, copy: bool = False) -> Result:
        history = {
            name: np.array(self.earlier.get(name, []) + self.history[name][: self.count])
            for name in [*self.history, *(self.earlier.keys() - self.history.keys())]
        }
        return Result(
            x=self.model().copy() if copy else self.model(),
            iterations=len(history["step"]),
            converged=ending.converged,
            message=ending.message,
            beta=self.beta,
            sigma=self.problem.sigma,
            optimality=self.optimality,
            history=history,
        )


class WarmRun(Run):
    """A run that can go on with another β or other data, and so follow a path."""

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "WarmRun":
        """A new run from where this one is, which shares what this one has learnt.

        It may take the flat `x0` as a better place.
        """
        raise NotImplementedError

    def residual(self) -> NDArray:
        """The flat prediction, background included, less the data."""
        return residual_of(self.problem, predict(self.problem.operator, self.model().ravel()))

    def influence(self) -> NDArray:
        """G, for which GᴴG is the sensitivity of the weighted fit to the data."""
        raise NotImplementedError

    @property
    def linear(self) -> "WarmRun":
        """The run on the present linearisation of a nonlinear model."""
        return self

    #: Whether it knows its `influence`.
    is_exact = False
    #: Whether `step` may be called, and the run judged after any step.
    is_gradual = False
    #: Whether `residual` is near the true one, although it may be that of a linearisation.
    is_faithful = True

    def draw_near(self, other: Any, share: float) -> None:
        """Keep only this share of the state's difference from that of a run at the same β."""

    def step(self, records: bool = True) -> None:
        """One step, with no thought of stopping."""
        raise NotImplementedError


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
    """Take all steps, unless `watch` returns true. It gets β, and a function for the result."""
    safe, least, due = run.model().copy() if run.may_diverge else None, np.inf, 0.0
    for ending in run.steps():
        if run.may_diverge and run.has_diverged:
            return replace(run.result(DIVERGED), x=safe, optimality=None)
        if run.may_diverge and run.count > due and run.history["objective"][-1] < least:
            safe, least, due = run.model().copy(), run.history["objective"][-1], 1.25 * run.count
        if not ending and watch and watch(run.beta, lambda: run.result(Ending("running"), True)):
            break
        if sequel := run.sequel(ending):
            sequel.earlier = {
                name: each.tolist() for name, each in run.result(Ending("")).history.items()
            }
            return finish(sequel, watch)
        if ending:
            return run.result(ending)
    return run.result(Ending(STOPPED))


def report(result: Result, solver: Solver) -> None:
    """Log the outcome, and warn if it is not the one asked for."""
    logging.getLogger("invgd").info("%s: %r", solver.name, result)
    if not (result.converged or result.was_stopped):
        message = f"{solver.name} stopped after {result.iterations} steps: {result.message}"
        check.warn(message, check.ConvergenceWarning)


def residual_of(problem: Problem, output: NDArray) -> NDArray:
    residual = output - problem.data.ravel()
    return residual if problem.background is None else residual + problem.background.ravel()


def require_finite(objective: float, dtype: np.dtype) -> None:
    if not np.isfinite(objective):
        raise ValueError(
            f"the objective is {objective} at the start: an operator or a penalty returns NaN or "
            f"infinity, or the data are too large for {dtype}"
        )
