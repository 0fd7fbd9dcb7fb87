"""The one loop that every solver runs: pick a direction, pick a step, check, record.

A solver is a small immutable object that proposes moves. Most take their step from the exact one,
the minimum along the direction of the objective frozen at the current point. The loop accepts a
move unless the objective blows up, and decides when to stop.
"""

import functools
import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.objective.state import State
from invgd.solvers._preconditioners import checked_preconditioner, works_on_spectra
from invgd.solvers._result import Result

History = dict[str, list[float]]
Watch = Callable[[Callable[[], Result]], Any]

_RETREATS = 30
_STOPPED = "stopped by the callback"


class Move(NamedTuple):
    """A proposal to go to x − step·direction."""

    direction: NDArray
    length: float  # The norm of the direction.
    step: float
    exact: float | None = None  # The step to fall back on; `None` if `step` is not to be changed.


def exact_move(state: State, gradient: NDArray, direction: NDArray, stretch: float = 1.0) -> Move:
    """The move to the frozen objective's minimum along `direction`, times `stretch`."""
    slope, squared_length, curvature = state.along(gradient, direction)
    if slope == 0 or curvature == 0:
        return Move(direction, 0.0, 0.0)
    step = stretch * slope / curvature if slope > 0 and curvature > 0 else math.nan
    return Move(direction, math.sqrt(squared_length), step, step)


@dataclass(frozen=True, kw_only=True)
class Solver:
    tol: float = 1e-4
    max_iter: int = 1000
    preconditioner: Any = None

    _memory: ClassVar[int] = 1  # The objective may rise to the highest of this many last values.

    def __post_init__(self) -> None:
        check.non_negative("tol", self.tol)
        check.integer("max_iter", self.max_iter, minimum=0)
        checked_preconditioner(self.preconditioner)

    def _moves(self, state: State, history: History) -> Iterator[Move]:
        """Where to go from each point in turn."""
        raise NotImplementedError

    def _allowed_lag(self) -> float:
        """How many times `tol` the exact step's change may be when the run stops."""
        return 1.0

    def _is_local(self) -> bool:
        """Whether it takes constant Jacobi steps, in which no sum over the model plays a part."""
        return False

    def _state(self, problem: Problem, start: NDArray) -> State:
        """The fastest state that this solver can run on."""
        return State(problem, start, spectral=works_on_spectra(self.preconditioner))


def iterate(state: State, solver: Solver, watch: Watch | None, lenient: bool = False) -> Result:
    """Run `solver` from the state's point.

    `watch` is called after each step with a function that gives the result so far, and stops the
    run by returning true. `lenient` is for a gradient that is not quite the objective's.
    """
    if not math.isfinite(state.value):
        raise ValueError(
            f"the objective is {state.value} at the start: an operator or a penalty returns NaN or "
            f"infinity, or the data are too large for {state.dtype}"
        )
    history: History = defaultdict(list, step=[], misfit=[], change=[], objective=[])
    result = functools.partial(_result, state, history)
    recent = deque([state.value], solver._memory)

    for move in islice(solver._moves(state, history), solver.max_iter):
        if move.length == 0:
            return result("the gradient is zero", converged=True)
        if not math.isfinite(move.step * move.length):
            return result("diverged: the direction is not finite or does not lead downhill")
        step = _take(move, state, max(recent), lenient)
        if step is None:
            cause = "the step is too long" if move.exact is None else "no step lowers the objective"
            return result(f"diverged: {cause}")

        change_per_step = move.length / (state.size or math.inf)
        recent.append(state.value)
        history["step"].append(step)
        history["misfit"].append(state.misfit())
        history["change"].append(step * change_per_step)
        history["objective"].append(state.value)
        if watch and watch(lambda: result("running", copy=True)):
            return result(_STOPPED)
        # A step that is short only because it lags or was cut back says nothing of convergence.
        if max(step, (move.exact or 0) / solver._allowed_lag()) * change_per_step < solver.tol:
            return result("the relative change fell below tol", converged=True)
    if len(history["step"]) < solver.max_iter:
        return result("the solver reached its own goal", converged=True)
    if solver.tol == 0:
        return result("took the steps asked for", converged=True)
    return result("reached max_iter before the relative change fell below tol")


def _take(move: Move, state: State, highest: float, lenient: bool) -> float | None:
    """Make the move, cut back while the objective is too high. `None` if nothing helps."""
    direction, length, step, exact = move
    rounding = float(np.finfo(state.dtype).eps)
    # An adaptive threshold moves the objective itself, so there only a doubling is a sure sign.
    loose = lenient or state.adaptive or exact is None
    ceiling = highest + abs(highest) * (1.0 if loose else 8 * rounding)
    # Stepping back from far away would lose x to rounding, so an absurd step is never taken.
    if step * length > 100 * state.size > 0 and step > 1e3 * (exact or 0):
        if exact is None:
            return None
        step = exact
    state.move(step, direction)
    if max(step, exact or 0) * length < 100 * rounding * state.size:
        return step  # At this size, a rise in the objective is rounding.
    for _ in range(_RETREATS):
        if state.value <= ceiling:
            return step
        if exact is None:
            break
        longer, step = step, exact if step > exact else step / 3
        state.retreat(longer, step, direction)
    state.retreat(step, 0.0, direction)
    return None


def _result(
    state: State, history: History, message: str, converged: bool = False, copy: bool = False
) -> Result:
    steps = len(history["step"])
    return Result(
        x=state.model().copy() if copy else state.model(),
        iterations=steps,
        converged=converged,
        message=message,
        beta=None if state.is_flow else float(state.problem.beta),
        sigma=state.problem.sigma,
        history={name: np.array(series[:steps]) for name, series in history.items()},
    )


def was_stopped(result: Result) -> bool:
    return result.message == _STOPPED


def report(result: Result, solver: Solver) -> None:
    """Log the outcome, and warn if it is not the one asked for."""
    name = type(solver).__name__
    logging.getLogger("invgd").info("%s: %r", name, result)
    if not (result.converged or was_stopped(result)):
        message = f"{name} stopped after {result.iterations} steps: {result.message}"
        check.warn(message, check.ConvergenceWarning)
