"""Conjugate gradients for a large problem, between updates of the multipliers."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.objective.state import State
from invgd.solvers.methods.descent import Gradients, Step, take
from invgd.solvers.methods.nonlinear_cg import conjugate_moves
from invgd.solvers.optimality import norm
from invgd.solvers.preconditioners.choice import Probes, make_preconditioner
from invgd.solvers.run import Ending

# Set on CT, MRI, inpainting, blur and sparse recovery, at ordinary and at tiny β.
# A round of CG goes on until the gradient has fallen to a share. Multipliers that are updated
# sooner make the run swing.
_FALL, _MOST_STEPS = 0.3, 60
_CG_WIDTH, _WIDEST, _WIDENING = 0.55, 50.0, 1.5
_SHORT_ROUND, _LONG_ROUND = 8, 25
_OF_GAP = 0.7  # A round also ends when the gradient counts this much beside the multipliers' gap.
# The way gone since this share of the steps, times a factor, is taken for the way still to go.
_DRIFT_SINCE, _DRIFT_FACTOR = 0.7, 2.5
_STIFF = 100.0  # The regularizer's mean curvature over the data's.
_SNAPSHOT_SIZE = 1 << 18


class ConjugateGradients:
    """A few steps of nonlinear CG in each round."""

    accuracy = 1.0  # The optimality to reach, as a share of the tolerance.
    width = _CG_WIDTH  # Of the rounded kinks, in typical magnitudes.
    fewest_steps = 3  # In a round.

    def __init__(self, state: State, preconditioner: Any, probes: Probes, has_kinks: bool) -> None:
        self.gradient_norm = math.inf  # Before the last step.
        self._state, self._has_kinks = state, has_kinks
        self._preconditioner = make_preconditioner(preconditioner, state, True, probes)
        self._moves = conjugate_moves(state, self._gradients(), stretches=True)
        self._stride = state.model().size // _SNAPSHOT_SIZE | 1
        self._snapshots = deque([(0, self._snapshot())])
        self._rounds = self._count = self._refresh_at = self._steps_in_round = 0
        self.enough = 0.0  # A norm of the gradient at which any round may end.

    def round(self, is_lenient: bool) -> Iterator[Step]:
        state, goal = self._state, math.inf
        self._rounds += 1
        if self._has_kinks:  # New multipliers make a new objective, so the directions start anew.
            self._moves = conjugate_moves(state, self._gradients(), stretches=True)
        for count, move in enumerate(islice(self._moves, _MOST_STEPS), 1):
            if count == 1 and self._has_kinks:
                goal = max(_FALL * self.gradient_norm, self.enough)
            step = take(move, state, state.value, is_lenient)
            self._count += 1
            yield step if isinstance(step, Ending) else (step, step * move.length)
            if count >= self.fewest_steps and self.gradient_norm < goal:
                break
        self._steps_in_round = count

    def balance(self, gap: float) -> None:
        """Adapt to the multipliers' gap, as the norm of a gradient that would count as much."""
        self.enough = _OF_GAP * gap
        # Wider kinks make the rounds shorter, and the multipliers slower.
        if self.gradient_norm < gap or self._steps_in_round <= _SHORT_ROUND:
            self.width = max(self.width / _WIDENING, _CG_WIDTH)
        elif self._steps_in_round > _LONG_ROUND:
            self.width = min(self.width * _WIDENING, _WIDEST)

    def objective_changed(self) -> None:
        self._refresh_at = 0

    def distance(self) -> float:
        """From the minimiser, judged by the way gone in the last third of the run."""
        x, snapshots = self._snapshot(), self._snapshots
        while len(snapshots) > 1 and snapshots[1][0] <= _DRIFT_SINCE * self._count:
            snapshots.popleft()
        gone = norm(x - snapshots[0][1]) * math.sqrt(self._stride)
        if self._count >= 1.1 * snapshots[-1][0]:
            snapshots.append((self._count, x))
        return _DRIFT_FACTOR * gone

    def smooth_imbalance(self, pull: NDArray) -> float:
        """Along the model itself, the share of the regularizer's pull that is not balanced.

        Under a stiff regularizer rounding fills the gradient, but only at high frequencies.
        """
        state = self._state
        if self._gradient.dtype != pull.dtype or not state.penalties:  # In Fourier coordinates.
            return 0.0
        of_data, of_prior = state.mean_curvatures()
        centred = state.x - state.x.mean()
        along = abs(vectors.dot(pull, centred)) * (of_prior > _STIFF * of_data)
        return abs(vectors.dot(self._gradient, centred)) / along if along else 0.0

    def _snapshot(self) -> NDArray:
        return self._state.model().ravel()[:: self._stride].copy()

    def _gradients(self) -> Gradients:
        state, preconditioner = self._state, self._preconditioner
        while True:
            gradient = self._gradient = state.gradient()
            self.gradient_norm = norm(gradient)
            if preconditioner.follows_every_step or self._rounds >= self._refresh_at:
                preconditioner.refresh()
                self._refresh_at = max(self._rounds + 1, int(1.5 * self._rounds))
            yield gradient, state.restrict(preconditioner(gradient))
