"""Bounds on the model: entries that push against one are held, and each move is clipped."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import bounds
from invgd._kernels.threads import run
from invgd.linalg import backend
from invgd.objective.frozen.state import State
from invgd.objective.lower import Objective


class BoundedState(State):
    def __init__(self, objective: Objective, start: NDArray, *frozen: Any) -> None:
        self.low, self.high = (
            np.broadcast_to(np.asarray(end, start.dtype), start.shape)
            for end in objective.bounds or ()
        )
        super().__init__(objective, np.clip(start, self.low, self.high, out=start), *frozen)

    def gradient(self) -> NDArray:
        gradient, x, self.free = self.full_gradient(), self.x, np.empty(self.x.size, bool)
        run(bounds.hold, x.size, x.size, gradient, x, self.low, self.high, self.free)
        return gradient

    def restrict(self, v: NDArray) -> NDArray:
        return v if self.free is None else backend.difference(v, None, self.free, v)

    def move(self, step: float, d: NDArray) -> None:
        self._before = self.x.copy()
        super().move(step, d)

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        self.x[:] = self._before
        super().move(shorter, d)

    def _leaves_line(self) -> bool:
        both = run(bounds.clip, self.x.size, self.x.size, self.x, self.low, self.high)
        self.size = math.sqrt(both.real)
        return both.imag > 0
