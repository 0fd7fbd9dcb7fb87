"""What the stages would choose from the whole image: recorded on a sample, replayed on tiles."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.imaging.recipe import Recipe
from invgd.imaging.stages import Stages
from invgd.objective import Problem, Regularizer
from invgd.objective.frozen.state import State
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.objective.functions.penalties import Penalty, adapts
from invgd.solvers import GradientDescent, ScaledDescent, Solver

# A threshold follows the mean slope, which takes many tiles to measure. Where nothing adapts, a
# few tiles tell what the stages are.
_LARGE_SAMPLE, _SMALL_SAMPLE = 1 << 20, 1 << 16
_TILE_SIDE = {1: 4096, 2: 64, 3: 24}

# From a function that measures the mean magnitude, to the penalty with its threshold fixed.
Chooser = Callable[[Callable[[], float]], Penalty]


@dataclass(frozen=True)
class StageLog:
    """How one stage went on the sample."""

    solver: Solver
    steps: tuple[float, ...]
    #: For each term of the regularizer, the penalties that it adapted to, in turn.
    penalties: tuple[tuple[Penalty, ...], ...]


@dataclass(kw_only=True)
class Recording(Stages):
    """Runs the stages on a sample of an image with sides `grid`, and keeps their logs."""

    grid: tuple[int, ...]
    flat_threshold: float  # For a sample with no slope to adapt to.
    logs: dict[str, StageLog] = field(default_factory=dict)
    problems: dict[str, Problem] = field(default_factory=dict)

    def solve(
        self, name: str, problem: Problem, solver: Solver, start: NDArray, overwrite: bool = False
    ) -> NDArray:
        if problem.beta == math.inf:
            _require_replayable(solver)
        terms = problem.regularizer.terms
        chosen: list[list[Penalty]] = [[] for _ in terms]
        choosers = [
            functools.partial(self._choose, *pair) for pair in zip(terms, chosen, strict=True)
        ]
        x = super().solve(name, _directed(problem, choosers), solver, start, overwrite)
        steps = tuple(self.results[name].history["step"].tolist())
        self.logs[name] = StageLog(solver, steps, tuple(map(tuple, chosen)))
        self.problems[name] = problem
        return x

    def _choose(self, term: PenaltyTerm, log: list[Penalty], mean: Callable[[], float]) -> Penalty:
        """As the term would choose on the whole image, whose side enters the paper's threshold."""
        penalty: Any = term.penalty
        sides = [self.grid[axis - 2] for axis in term.operator.axes]
        threshold = penalty.adaptive_threshold(mean(), math.prod(sides) ** (1 / len(sides)))
        log.append(penalty.with_threshold(threshold or self.flat_threshold))
        return log[-1]


def record_stages(plan: Recipe, image: Any, mask: Any) -> Recording:
    layout = plan.layout
    sides = np.full(len(layout.grid), _TILE_SIDE[len(layout.grid)])
    if plan.psf is not None:
        sides = np.maximum(sides, 3 * np.array(plan.psf.shape))
    is_fixed = plan.method in ("auto", "nonlocal", "best") and not (
        plan.sharpen or plan.regularizer
    )
    sample = layout.sample(
        image, mask, sides.tolist(), _SMALL_SAMPLE if is_fixed else _LARGE_SAMPLE
    )
    if plan.psf is not None and sample.values.shape[2:] != layout.grid:
        plan = replace(plan, boundary="unknown")
    recording = Recording(grid=layout.grid, flat_threshold=1e-3 * plan.statistics.contrast)
    plan.restore(plan.statistics.noise.repair(sample), recording)
    return recording


@dataclass(kw_only=True)
class Replay(Stages):
    """Runs the stages on a tile, with no choice of its own."""

    logs: dict[str, StageLog]
    warns: bool = True
    latest: NDArray = field(init=False)

    def solve(
        self, name: str, problem: Problem, solver: Solver, start: NDArray, overwrite: bool = False
    ) -> NDArray:
        # A stage that the sample did not need adapts nothing.
        log = self.logs.get(name) or StageLog(solver, (), ((),) * len(problem.regularizer.terms))
        problem = _directed(problem, map(_in_turn, log.penalties))
        if problem.beta == math.inf:
            self.latest = _diffused(problem, start, log.steps, getattr(solver, "momentum", 0.0))
            return self.latest
        is_plain = problem.operator is None and problem.weights is None
        if is_plain and solver.tol and solver == log.solver and log.steps:
            # Denoising stops short of its minimum, so tiles must stop equally short.
            solver = replace(solver, tol=0, max_iter=len(log.steps))
        if isinstance(solver, ScaledDescent):  # It too stops short, and its steps are chaotic.
            solver = replace(solver, steps=log.steps)
        self.latest = super().solve(name, problem, solver, start, overwrite)
        return self.latest


def _in_turn(penalties: Sequence[Penalty]) -> Chooser:
    """Each of the penalties, and then the last for good."""
    remaining = iter(penalties)
    return lambda _: next(remaining, penalties[-1])


def _diffused(flow: Problem, start: NDArray, steps: Sequence[float], momentum: float) -> NDArray:
    """A flow has no minimum for tiles to meet at, so all must take the very same steps."""
    state = State(flow.lowered(), start.flatten())
    velocity = np.zeros_like(state.x)
    for step in steps:
        vectors.scale_and_add(velocity, momentum, state.gradient())
        state.move(step, velocity)
    return state.model().reshape(flow.dims)


@dataclass(frozen=True, eq=False, kw_only=True)
class _DirectedTerm(PenaltyTerm):
    """A term whose adaptive threshold is chosen for it."""

    chooser: Chooser

    def fixed_penalty(self, mean: Callable[[], float]) -> Penalty:
        return self.chooser(mean) if adapts(self.penalty) else self.penalty


def _directed(problem: Problem, choosers: Iterable[Chooser]) -> Problem:
    pairs = zip(problem.regularizer.terms, choosers, strict=True)
    terms = (
        _DirectedTerm(**{f.name: getattr(term, f.name) for f in fields(term)}, chooser=chooser)
        if term.is_smooth
        else term
        for term, chooser in pairs
    )
    return problem.replace(regularizer=Regularizer.of(terms))


def _require_replayable(solver: Solver) -> None:
    if not isinstance(solver, GradientDescent) or solver.preconditioner is not None:
        raise ValueError(
            f"solver must be GradientDescent with no preconditioner for method='diffusion' on a "
            f"Dask image, so that all tiles can take the same steps; got {solver!r}"
        )
