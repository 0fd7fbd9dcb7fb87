"""The paper's lagged step along Richardson and Lucy's direction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd._kernels import counts
from invgd._kernels.threads import run
from invgd.objective.frozen.state import State
from invgd.objective.functions.poisson import Poisson
from invgd.objective.lower import Objective
from invgd.operators.base import backward
from invgd.solvers.loop import Run
from invgd.solvers.methods.descent import Descent, DescentRun, Move, exact_move

_MOST_FALL = 0.9  # Of the light above the bound, in one step.
_LEAST_LIGHT = 0.01  # At the start, beside the mean: a scaled step never leaves the bound.
_LEAST_SEEN = 0.01  # Of an entry's weight in the data, beside the largest.
_LONGEST = 50.0
_CALMING_STEPS = 2  # A long step leaves ripples, so a fixed run ends on short ones.


@dataclass(frozen=True, kw_only=True)
class ScaledDescent(Descent):
    """Scaled gradient descent for photon counts (Bonettini, Zanella and Zanni, 2009):

        xᵏ⁺¹ = xᵏ − τᵏ·(xᵏ − low)·gᵏ / AᴴW1,    with τᵏ the exact step of iteration k − 1.

    With no regularizer, τ = 1 is Richardson–Lucy's step. Lagged steps get as far in about a fifth
    as many. The problem needs the Poisson loss, a linear operator and no upper bound.

    Args:
        tol: Stop when ‖Δx‖/‖x‖ falls below this. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take.
        steps: The sizes to take in place of the lagged ones, as those of an earlier run.
    """

    steps: Sequence[float] = ()
    memory = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "steps", tuple(check.positive("steps", s) for s in self.steps))
        if self.preconditioner is not None:
            raise ValueError("preconditioner must be None: the light scales ScaledDescent's steps")

    @property
    def allowed_lag(self) -> float:
        return 10.0

    def start(self, objective: Objective, x0: NDArray) -> Run:
        low, high = objective.bounds or (-np.inf, np.inf)
        is_counts = objective.make_loss is Poisson and not objective.is_nonlinear
        if not (is_counts and np.all(low > -np.inf) and np.all(high == np.inf)):
            raise ValueError(
                "ScaledDescent needs loss='poisson', a linear operator, and a lower bound alone"
            )
        light = np.maximum(x0 - np.asarray(low, x0.dtype), 0)
        np.maximum(light, _LEAST_LIGHT * (light.mean() or 1), out=x0)
        x0 += np.asarray(low, x0.dtype)
        return DescentRun(self, State(objective, x0))

    def moves(self, state: State) -> Iterator[Move]:
        objective, x = state.objective, state.x
        low = np.broadcast_to(np.asarray((objective.bounds or [0])[0], x.dtype), x.shape)
        gains, direction, step = _inverse_weights(objective, x.dtype), np.empty_like(x), 1.0
        for count in range(self.max_iter):
            if not self.tol and count >= self.max_iter - _CALMING_STEPS:
                step = min(step, 1.0)
            step = self.steps[min(count, len(self.steps) - 1)] if self.steps else step
            # The step is known beforehand, so the direction can be cut to keep the bound.
            gradient, most = state.gradient(), x.dtype.type(_MOST_FALL / step)
            run(counts.scale, x.size, x.size, gradient, x, low, gains, most, direction)
            move = exact_move(state, gradient, direction)
            yield move._replace(step=step, exact=min(move.step, step)) if move.step > 0 else move
            step = min(move.step, _LONGEST)


def _inverse_weights(objective: Objective, dtype: np.dtype) -> NDArray:
    """One over the weight with which the data see each entry of the model."""
    weights = np.ones(objective.data.size) if objective.weights is None else objective.weights
    seen = weights.astype(dtype)
    if objective.operator is not None:
        seen = backward(objective.operator, seen, real=True)
    return (1 / np.maximum(seen, _LEAST_SEEN * seen.max())).astype(dtype, copy=False)
