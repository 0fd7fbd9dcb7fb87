"""Gradient descent with the paper's step rules.

A step rule is a function from the exact steps so far, the current one last, to the step to take.
Steepest descent takes the current one and falls into a slow zigzag. Taking an older one breaks the
zigzag at no cost, but the objective no longer falls at every step.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg import backend
from invgd.linalg.preconditioners.choice import is_named
from invgd.objective.frozen.state import State
from invgd.objective.frozen.swept import HeavyBallState, SweptState, can_sweep
from invgd.objective.lower import Objective
from invgd.solvers.loop import Run
from invgd.solvers.methods.descent import (
    Descent,
    DescentRun,
    Gradients,
    Move,
    exact_move,
    preconditioned_gradients,
)

StepRule = Callable[[Sequence[float]], float]


class _ExactSteps(list):
    """The first step stands for those before it, so that a lagged rule can start."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(max(index, -len(self)) if isinstance(index, int) else index)


def steepest(exact: Sequence[float]) -> float:
    return exact[-1]


def lagged(exact: Sequence[float]) -> float:
    return exact[-2]


def half_lagged(exact: Sequence[float]) -> float:
    return exact[-2] if len(exact) % 2 == 0 else exact[-1]


STEP_RULES = {"sd": steepest, "lsd": lagged, "hlsd": half_lagged}


@dataclass(frozen=True, kw_only=True)
class GradientDescent(Descent):
    """Steepest descent and its lagged forms (Huang and Ascher, 2013). With H frozen at xᵏ,

        xᵏ⁺¹ = xᵏ − τᵏ·gᵏ,    exactᵏ = gᵏᴴgᵏ / gᵏᴴHgᵏ.

    SD takes τᵏ = exactᵏ. LSD takes exactᵏ⁻¹ (Barzilai and Borwein, 1988). HLSD takes each even
    step's twice (Raydan and Svaiter, 2002).

    Args:
        step: `"sd"` (steepest descent), `"lsd"` (lagged), `"hlsd"` (half-lagged), a constant, or
            a function from the sequence of exact steps so far to the step to take. A rule's step
            is cut back if the objective blows up; a constant one ends the run with a warning.
        tol: Stop when ‖Δx‖/‖x‖ falls below this, unless the step was far shorter than the exact
            one. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take.
        preconditioner: `None`, `"auto"`, `"jacobi"`, `"fourier"`, `"cosine"`, `"amg"`,
            `"regularizer"`, or a positive definite operator that approximates the inverse of the
            Hessian.
        momentum: With a constant step, the share of the last move to repeat, from 0 to below 1.
    """

    step: str | float | StepRule = field(default="lsd", kw_only=False)
    momentum: float = 0.0
    memory = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.step, str):
            check.one_of("step", self.step, STEP_RULES)
        elif self._is_constant():
            check.positive("step", self.step)
        if check.non_negative("momentum", self.momentum) >= 1:
            raise ValueError(f"momentum must be below 1, got {self.momentum}")
        if self.momentum and not self._is_constant():
            raise ValueError(f"momentum needs a constant step, got step={self.step!r}")

    def start(self, objective: Objective, x0: NDArray) -> Run:
        """On a denoising problem, each step is one sweep through memory."""
        if can_sweep(objective, x0):
            if self.preconditioner is None and objective.weights is None:
                return DescentRun(self, SweptState(objective, x0))
            if self.is_local and not objective.is_flow:
                step = float(self.step)  # type: ignore[arg-type]
                state = HeavyBallState(objective, x0, step, self.momentum)
                moves = (Move(state.next, state.length, step) for _ in itertools.count())
                return DescentRun(self, state, moves)
        return super().start(objective, x0)

    def moves(self, state: State) -> Iterator[Move]:
        gradients = preconditioned_gradients(state, self.preconditioner)
        if isinstance(self.step, str):
            return _by_rule(state, gradients, STEP_RULES[self.step])
        if callable(self.step):
            return _by_rule(state, gradients, self.step)
        return _by_constant(state, gradients, float(self.step), self.momentum)

    @property
    def allowed_lag(self) -> float:
        # The lagged rules take short and long steps in turn, and the paper stops on a short one.
        return 10.0 if self.step in ("lsd", "hlsd") else 1.0

    def _is_constant(self) -> bool:
        return not (isinstance(self.step, str) or callable(self.step))

    @property
    def is_local(self) -> bool:
        return self._is_constant() and is_named(self.preconditioner, "jacobi")


def _by_rule(state: State, gradients: Gradients, rule: StepRule) -> Iterator[Move]:
    exact_steps = _ExactSteps()
    for gradient, direction in gradients:
        move = exact_move(state, gradient, direction)
        if move.step > 0:
            exact_steps.append(move.step)
            move = move._replace(step=check.positive("a step rule's step", rule(exact_steps)))
        yield move


def _by_constant(
    state: State, gradients: Gradients, step: float, momentum: float
) -> Iterator[Move]:
    velocity = np.zeros_like(state.x)
    for _, direction in gradients:
        squared_length = backend.scale_and_add(state.restrict(velocity), momentum, direction)
        yield Move(velocity, math.sqrt(squared_length), step)
