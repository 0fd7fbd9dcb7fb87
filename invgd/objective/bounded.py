"""Bounds on the model: entries that push against one are held, and each move is clipped."""

import math

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.objective.problem import Problem
from invgd.objective.state import State


class BoundedState(State):
    def __init__(self, problem: Problem, start: NDArray, for_multipliers: bool = False) -> None:
        self.low, self.high = (np.asarray(end, start.dtype) for end in problem.bounds or ())
        super().__init__(problem, np.clip(start, self.low, self.high, out=start), for_multipliers)

    def gradient(self) -> NDArray:
        gradient = self.full_gradient()
        self.free = np.where(gradient > 0, self.x > self.low, self.x < self.high)
        return self.restrict(gradient)

    def restrict(self, v: NDArray) -> NDArray:
        if self.free is not None:
            v *= self.free
        return v

    def move(self, step: float, d: NDArray) -> None:
        self._before = self.x.copy()
        super().move(step, d)

    def retreat(self, step: float, shorter: float, d: NDArray) -> None:
        self.x[:] = self._before
        super().move(shorter, d)

    def _leaves_line(self) -> bool:
        if not (np.any(self.x < self.low) or np.any(self.x > self.high)):
            return False
        np.clip(self.x, self.low, self.high, out=self.x)
        self.size = math.sqrt(vectors.dot(self.x, self.x))
        return True
