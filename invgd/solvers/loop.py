"""The one loop that every solver runs in: take a step, show it, and ask whether to end.

A solver is a small immutable object that starts a `Run`, which steps and knows when it is done.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg.preconditioners.choice import checked_preconditioner
from invgd.objective.lower import Objective
from invgd.objective.term import require_smooth
from invgd.solvers.stopping import AS_ASKED, DIVERGED, STILL_CHANGING, Ending

_DIVERGED = 1e6


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The base of our solvers. One of your own can be a plain function; see `solve`."""

    tol: float = 1e-4
    max_iter: int = 1000
    preconditioner: Any = None

    is_warm: ClassVar[bool] = False  # Whether it starts a `WarmRun`.
    starts_as_the_paper: ClassVar[bool] = False  # From the data, or their back-projection alone.

    def __post_init__(self) -> None:
        check.non_negative("tol", self.tol)
        check.integer("max_iter", self.max_iter, minimum=0)
        checked_preconditioner(self.preconditioner)

    def require_suited(self, objective: Objective) -> None:
        require_smooth(objective.proximal)

    def start(self, objective: Objective, x0: NDArray) -> "Run":
        """A run from the flat `x0`, which it takes over."""
        raise NotImplementedError

    @property
    def is_local(self) -> bool:
        """Whether no sum over the model plays a part in its steps, so tiles can repeat them."""
        return False

    @property
    def name(self) -> str:
        return type(self).__name__


class Run:
    """A solver at work on one objective."""

    optimality: float | None = None  # If the run measures it.
    may_diverge = True  # Whether the objective can grow without bound.
    unfinished = STILL_CHANGING  # The ending at `max_iter`.

    def __init__(self, solver: Any, objective: Objective) -> None:
        self.solver, self.objective = solver, objective
        self.history: dict[str, list[float]] = defaultdict(list)

    def step(self) -> Ending | None:
        """Take a step and record it; or say why none can be taken."""
        raise NotImplementedError

    def ending(self) -> Ending | None:
        """After a step: whether it has met the solver's `tol`, or never will."""
        return None

    def model(self) -> NDArray:
        """The current one, flat. It may change with the next step."""
        raise NotImplementedError

    def sequel(self, ending: Ending | None) -> "Run | None":
        """A run that should take over now, after a step or at this ending."""
        return None

    @property
    def count(self) -> int:
        return len(self.history["step"])

    @property
    def last(self) -> dict[str, float]:
        """The record of the last step."""
        return {name: each[-1] for name, each in self.history.items() if each}

    @property
    def has_diverged(self) -> bool:
        """Whether the objective is a million times both its first value and the data's squares."""
        values = self.history["objective"]
        if not (self.may_diverge and values) or values[-1] <= _DIVERGED * abs(values[0]):
            return False
        return not values[-1] <= _DIVERGED * self.objective.squares(self.objective.data)

    def record(self, **figures: float) -> None:
        for name, figure in figures.items():
            self.history[name].append(figure)


class WarmRun(Run):
    """A run that can go on with another β or other data, and so follow a path."""

    is_exact = False  # Whether it knows its `leverages`.
    is_gradual = False  # Whether it can be judged after any step, and can `advance`.
    is_faithful = True  # Whether `residual` is near the true one, if it is a linearisation's.

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "WarmRun":
        """A new run from where this one is, or from `x0`, which shares what this one has learnt."""
        raise NotImplementedError

    def residual(self) -> NDArray:
        """The prediction less the data."""
        return self.objective.residual(self.objective.output(self.model()))

    def leverages(self) -> NDArray:
        """Each datum's ∂(Ax)/∂b. A complex one counts twice."""
        raise NotImplementedError

    @property
    def linear(self) -> Any:
        """The run on the present linearisation of a nonlinear model."""
        return self

    def draw_near(self, other: Any, share: float) -> None:
        """Keep only this share of the state's difference from that of a run at the same β."""


class Outcome(NamedTuple):
    x: NDArray
    ending: Ending
    run: Run


Watch = Callable[[Run], None]


def finish(
    run: Run, watch: Watch = lambda run: None, until: Callable[[Any], Any] = lambda run: False
) -> Outcome:
    """Step until the run ends, or `until` is true of it. `watch` sees it after each."""
    kept, least, due = run.model().copy() if run.may_diverge else np.empty(0), np.inf, 0.0
    while run.count < run.solver.max_iter and not until(run):
        if not (ending := run.step()):
            if run.has_diverged:
                run.optimality = None
                return Outcome(kept, DIVERGED, run)
            if run.may_diverge and run.count > due and (value := run.last["objective"]) < least:
                kept, least, due = run.model().copy(), value, 1.25 * run.count
            watch(run)
            ending = run.ending() if run.solver.tol else None
        if sequel := run.sequel(ending):
            run = sequel
        elif ending:
            return Outcome(run.model(), ending, run)
    return Outcome(run.model(), run.unfinished if run.solver.tol else AS_ASKED, run)


def require_finite(value: float, dtype: np.dtype) -> None:
    if not np.isfinite(value):
        raise ValueError(
            f"the objective is {value} at the start: an operator or a penalty returns NaN or "
            f"infinity, or the data are too large for {dtype}"
        )
