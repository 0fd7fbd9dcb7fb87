"""Solving one problem for several β, each also on data nudged by a draw of the noise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.threads import side_by_side
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.beta.refit import Refit

_NUDGE = 0.1  # In standard deviations: far above a solver's error, yet nearly linear.
_LARGE_NUDGE = 0.3  # For solves that meet a bound, which err more.


class Trials:
    """Each solve goes on from the last one on the same data."""

    def __init__(self, problem: Problem, fit: Refit) -> None:
        self.problem, self._fit = problem, fit
        self.data = problem.data.ravel()
        weights = np.ones(self.data.size, bool) if problem.weights is None else problem.weights
        self.weights = weights.ravel().astype(self.data.real.dtype)
        if problem.saturation is not None:
            self.weights[self.data >= problem.saturation] = 0
        self._last: dict[str, NDArray] = {}

    @property
    def latest(self) -> NDArray:
        """The model of the last trial on the data themselves."""
        return self._last["data"]

    @property
    def latest_response(self) -> NDArray:
        """What that model would hold of the draw of noise that it was last nudged with."""
        return (self._last["nudged"] - self._last["data"]) / self._nudge

    @property
    def _nudge(self) -> float:
        return _NUDGE if self.problem.bounds is None else _LARGE_NUDGE

    def squared_misfit(self, beta: float) -> float:
        squares = np.abs(self.predict(beta) - self.data) ** 2
        return float(np.sum(self.weights * squares, dtype=np.float64))

    def misfit_and_fitted(
        self, beta: float, noise: NDArray, at_once: bool = False
    ) -> tuple[NDArray, NDArray]:
        """For each datum, its squared residual and the variance of the noise that the fit follows.

        Stein's estimate is the first plus twice the second. `noise` is one draw of the noise,
        which may be correlated and differ from place to place. `at_once` lets the two solves run
        on two threads.
        """
        size = self._nudge
        solves = (
            lambda: self.predict(beta),
            lambda: self._nudged(beta, size * noise.ravel(), "nudged"),
        )
        predicted, nudged = side_by_side(*solves) if at_once else [solve() for solve in solves]
        response = nudged - predicted
        return np.abs(predicted - self.data) ** 2, (response * noise.ravel().conj()).real / size

    def predict(self, beta: float, chain: str = "data", **changes: Any) -> NDArray:
        """The flat data that the solution for β predicts. Each chain goes on from its last."""
        problem = self.problem
        x = self._fit(problem.replace(beta=beta, **changes), self._last.get(chain))
        self._last[chain] = x
        predicted = np.array(predict(problem.operator, x.ravel()))
        return predicted if problem.background is None else predicted + problem.background.ravel()

    def _nudged(self, beta: float, nudge: NDArray, chain: str) -> NDArray:
        nudged = (self.data + nudge).astype(self.data.dtype).reshape(self.problem.data.shape)
        if self.problem.saturation is not None:  # A nudge must not saturate a datum.
            below = np.nextafter(self.data.dtype.type(self.problem.saturation), -np.inf)
            np.minimum(nudged, below, out=nudged, where=self.problem.data <= below)
        return self.predict(beta, chain, data=nudged)
