"""Solvers that propose one move after another, and the safeguard under which those are taken.

Most take their step from the exact one, the minimum along the direction of the objective frozen at
the current point. A move is accepted unless the objective blows up.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.preconditioners.choice import is_named
from invgd.objective.frozen.bounded import BoundedState
from invgd.objective.frozen.spectral import SpectralState, suits_fourier_coordinates
from invgd.objective.frozen.state import State
from invgd.objective.lower import Objective
from invgd.solvers.loop import Run, Solver, require_finite
from invgd.solvers.methods.preconditioning import FrozenInverse
from invgd.solvers.stopping import (
    AT_PRECISION,
    NOT_DOWNHILL,
    SMALL_CHANGE,
    Ending,
)

#: Each gradient, and the same preconditioned.
Gradients = Iterator[tuple[NDArray, NDArray]]

_RETREATS = 30


class Move(NamedTuple):
    """A proposal to go to x − step·direction."""

    direction: NDArray
    length: float  # The norm of the direction.
    step: float
    exact: float | None = None  # The step to fall back on; `None` if `step` is not to be changed.
    gain: float = math.inf  # By how much the exact step should lower the objective.
    notes: Mapping[str, float] = {}  # For the history.


def exact_move(state: State, gradient: NDArray, direction: NDArray, stretch: float = 1.0) -> Move:
    """The move to the frozen objective's minimum along `direction`, times `stretch`."""
    slope, squared_length, curvature = state.along(gradient, direction)
    if slope == 0 or curvature == 0:
        return Move(direction, 0.0, 0.0)
    step = stretch * slope / curvature if slope > 0 and curvature > 0 else math.nan
    return Move(direction, math.sqrt(squared_length), step, step, step * slope / 2)


def preconditioned_gradients(state: State, choice: object) -> Gradients:
    preconditioner = FrozenInverse(choice, state, is_reused=False)
    for count in itertools.count():
        gradient = state.gradient()
        # Averages of the weights settle, so for most, steps 0, 1, 2, 4, 8, … will do.
        if preconditioner.is_cheap_to_refresh or count & (count - 1) == 0:
            preconditioner.refresh()
        yield gradient, state.restrict(preconditioner(gradient))


def make_state(objective: Objective, x0: NDArray, preconditioner: Any, *frozen: Any) -> State:
    """The fastest state that this preconditioner can work on."""
    kind = State if objective.bounds is None else BoundedState
    if is_named(preconditioner, None, "auto", "fourier") and suits_fourier_coordinates(
        objective, x0
    ):
        kind = SpectralState
    return kind(objective, x0, *frozen)


@dataclass(frozen=True, kw_only=True)
class Descent(Solver):
    """A solver that stops on the paper's rule: when a step changes x by less than `tol`."""

    memory: ClassVar[int] = 1  # The objective may rise to the highest of this many last values.
    starts_as_the_paper = True

    def moves(self, state: State) -> Iterator[Move]:
        """Where to go from each point in turn."""
        raise NotImplementedError

    @property
    def allowed_lag(self) -> float:
        """How many times `tol` the exact step's change may be when the run stops."""
        return 1.0

    def start(self, objective: Objective, x0: NDArray) -> Run:
        return DescentRun(self, make_state(objective, x0, self.preconditioner))


class DescentRun(Run):
    may_diverge = False

    def __init__(self, solver: Descent, state: State, moves: Iterator[Move] | None = None) -> None:
        require_finite(state.value, state.dtype)
        super().__init__(solver, state.objective)
        self.state, self._moves = state, moves or solver.moves(state)
        self._recent = deque([state.value], solver.memory)

    def model(self) -> NDArray:
        return self.state.model()

    def step(self) -> Ending | None:
        state, move = self.state, next(self._moves, None)
        if move is None:
            return Ending("the solver reached its own goal", True)
        if isinstance(step := take(move, state, max(self._recent)), Ending):
            return step
        per_step = move.length / (state.size or math.inf)
        self._recent.append(state.value)
        self.record(step=step, misfit=state.misfit(), change=step * per_step, objective=state.value)
        self.record(**move.notes)
        # A step that is short only because it lags or was cut back says nothing of convergence.
        self._change = max(step, (move.exact or 0) / self.solver.allowed_lag) * per_step
        return None

    def ending(self) -> Ending | None:
        return SMALL_CHANGE if self._change < self.solver.tol else None


def take(move: Move, state: State, highest: float) -> float | Ending:
    """Make the move, cut back while the value is above `highest`. The step, or why none helps."""
    direction, length, step, exact, gain, _ = move
    if length == 0:
        return Ending("the gradient is zero", True)
    if not math.isfinite(step * length):
        return NOT_DOWNHILL
    rounding = float(np.finfo(state.dtype).eps)
    # An adaptive threshold moves the objective itself, so there only a doubling is a sure sign.
    loose = state.objective.is_lenient or state.adaptive or exact is None
    ceiling = highest + abs(highest) * (1.0 if loose else 8 * rounding)
    too_long = Ending("diverged: the step is too long")
    # Stepping back from far away would lose x to rounding, so an absurd step is never taken.
    if step * length > 100 * state.size > 0 and step > 1e3 * (exact or 0):
        if exact is None:
            return too_long
        step = exact
    state.move(step, direction)
    is_tiny = max(step, exact or 0) * length < 100 * rounding * state.size
    if is_tiny and math.isfinite(state.value):
        return step  # At this size, a rise in the objective is rounding.
    for _ in range(_RETREATS):
        if state.value <= ceiling:
            return step
        if exact is None:
            break
        longer, step = step, exact if step > exact else step / 3
        state.retreat(longer, step, direction)
    state.retreat(step, 0.0, direction)
    if exact is None:
        return too_long
    is_rounding = gain < rounding_of_value(state)
    return AT_PRECISION if is_rounding else Ending("diverged: no step lowers the objective")


def rounding_of_value(state: State) -> float:
    """How far rounding may move the objective: a residual is the difference of larger numbers."""
    data, weights = np.abs(state.objective.data), state.loss.weights
    pull = math.sqrt(2 * abs(state.value) * np.sum(data**2.0 * (1 if weights is None else weights)))
    return 8 * float(np.finfo(state.dtype).eps) * (abs(state.value) + pull)
