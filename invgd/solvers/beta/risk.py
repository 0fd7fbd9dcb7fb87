"""Estimates of how well a β predicts noise-free data, made from the noisy data alone.

The misfit flatters a fit by twice its degrees of freedom, the sensitivity of the prediction to its
own data. A second solve, on data nudged by seeded random signs, measures that for any operator,
regularizer, bounds and solver.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.threads import side_by_side
from invgd._kernels.vectors import as_real, random_signs
from invgd.objective.losses import Losses
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import predict
from invgd.solvers.beta.counts import count_variances

# Solves a problem, perhaps from the solution for a nearby β, and returns the model.
Fit = Callable[[Problem, NDArray | None], NDArray]

_NUDGE = 0.1  # In standard deviations: far above a solver's error, yet nearly linear.
_LARGE_NUDGE = 0.3  # For solves that meet a bound or choose their own stop, which err more.
_OF_UNSEEN = 0.5  # The share of the error in predicting a datum that a nudge is measured by.
# One probe measures few degrees of freedom poorly. Their number times these is to reach the first.
_ENOUGH_FREEDOM, _MOST_PROBES = 150, 4


class Sensitivity(NamedTuple):
    """A fit, with each datum divided by the relative size of its noise.

    Row by row, `responses` are what the fit makes of `probes`. Summed over the rows, the product of
    the two is each datum's leverage.
    """

    residual: NDArray
    probes: NDArray
    responses: NDArray

    @property
    def leverage(self) -> NDArray:
        return np.einsum("pi,pi->i", self.probes.conj(), self.responses).real


class Trials:
    """Solves one problem for several β, each from the last.

    `influence` may give the exact `DenseHessian.influence` of the latest fit, in place of a probe.
    """

    def __init__(
        self, problem: Problem, fit: Fit, influence: Callable[[], NDArray | None] = lambda: None
    ) -> None:
        self.problem, self._fit, self._influence = problem, fit, influence
        self.data = problem.data.ravel()
        weights = np.ones(self.data.size, bool) if problem.weights is None else problem.weights
        self.weights = weights.ravel().astype(self.data.real.dtype)
        if problem.saturation is not None:
            self.weights[self.data >= problem.saturation] = 0
        self.count = max(int(np.count_nonzero(self.weights)), 1)
        self.is_exact = False  # Whether the latest sensitivity was.
        self._last: dict[str, NDArray] = {}
        self._probe_count, self._spare_share = 0, 1.0

    @functools.cached_property
    def is_count(self) -> NDArray:
        """Which data are under the Poisson loss."""
        loss = self.problem.loss
        marks = np.zeros(self.data.size, bool)
        for where, each in loss.each if isinstance(loss, Losses) else [(slice(None), loss)]:
            marks[where] = each == "poisson"
        return marks

    @functools.cached_property
    def variances(self) -> NDArray:
        """Of the data that are counts."""
        return count_variances(self.problem) if self.problem.loss == "poisson" else self.data.real

    @functools.cached_property
    def gain(self) -> float:
        """The mean variance of a count, beside its value: 1, but for a camera's units."""
        weights = self.weights * self.is_count
        variance, mean = (
            np.sum(weights * each, dtype=float) for each in (self.variances, self.data.real)
        )
        return float(variance / mean) if variance and mean else 1.0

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

    def sensitivity(self, beta: float) -> Sensitivity:
        predicted = self.predict(beta)
        root = np.sqrt(self.weights, dtype=float)
        residual = root * (predicted - self.data)
        gains: Any = 1.0
        if self.is_count.any():
            counts, mean = self.data.real, np.maximum(predicted.real, 1e-3 * self.data.real)
            is_lit = self.is_count & (counts > 0)
            residual[self.is_count] = self._deviance_residual(predicted)[self.is_count]
            gains = np.divide(
                self.variances / self.gain, counts, out=1.0 * ~self.is_count, where=is_lit
            )
        exact = self._influence()
        self.is_exact = exact is not None
        if exact is not None:
            if exact.shape[1] > self.data.size:  # A complex datum is two numbers.
                exact = np.ascontiguousarray(exact).view(complex)
                exact = exact / 2**0.5 if np.iscomplexobj(self.data) else exact.real
            return Sensitivity(residual, exact, gains * exact)
        sizes = self._nudge_sizes(residual, root)
        if self.is_count.any():  # The loss's natural parameter is the logarithm of the mean.
            gains = gains * np.divide(counts, mean, out=np.ones(mean.size), where=is_lit)
        probes: list[NDArray] = []
        responses = []
        while len(probes) < (self._probe_count or 1):
            probes.append(self._signs(len(probes)))
            change = self._nudged(beta, sizes * probes[-1], f"probe {len(probes)}") - predicted
            responses.append(gains * np.divide(change, sizes, out=0 * change, where=sizes > 0))
            if not self._probe_count:
                freedom = max(np.sum(probes[0].conj() * responses[0]).real, 1)
                self._probe_count = min(int(np.ceil(_ENOUGH_FREEDOM / freedom)), _MOST_PROBES)
        fit = Sensitivity(residual, np.array(probes) / len(probes), np.array(responses))
        self._spare_share = max(1 - fit.leverage.sum() / self.count, self._spare_share / 4, 1e-4)
        return fit

    def planted_errors(self, beta: float, among: NDArray, like: NDArray, share: float) -> NDArray:
        """Outliers break Stein's formula, so plant some more and see how well they are undone.

        A share of the data `among` these gets values `like` those. Merely leaving them out would
        not show a β so small that it keeps outliers.
        """
        random, places = np.random.default_rng(0), np.flatnonzero(among)
        places = random.choice(places, max(int(share * places.size), min(8, places.size)), False)
        spoilt = self.data.copy()
        spoilt[places] = random.choice(self.data[like], places.size)
        predicted = self.predict(beta, "spoilt", data=spoilt.reshape(self.problem.data.shape))
        return (np.sqrt(self.weights) * np.abs(predicted - self.data))[places]

    def predict(self, beta: float, chain: str = "data", **changes: Any) -> NDArray:
        """The flat data that the solution for β predicts. Each chain goes on from its last."""
        problem = self.problem
        x = self._fit(problem.replace(beta=beta, **changes), self._last.get(chain))
        self._last[chain] = x
        predicted = np.array(predict(problem.operator, x.ravel()))
        return predicted if problem.background is None else predicted + problem.background.ravel()

    def _signs(self, seed: int) -> NDArray:
        signs = random_signs(as_real(self.data).size, self.data.real.dtype, seed)
        return signs.view(self.data.dtype) / 2**0.5 if np.iscomplexobj(self.data) else signs

    def _nudge_sizes(self, residual: NDArray, root: NDArray) -> NDArray:
        left = float(np.linalg.norm(residual)) / self.count**0.5
        if self.problem.is_robust:
            left = 1.5 * float(np.median(np.abs(residual[self.weights > 0])))
        # Where the fit passes almost through the data, only a larger nudge moves the residual.
        share = self._spare_share
        level = max(self.problem.sigma or 0, left / share**0.5, _OF_UNSEEN * left / share)
        rounding = 30 * np.finfo(self.data.dtype).eps * np.abs(self.data)
        sizes = np.divide(_LARGE_NUDGE * level, root, out=np.zeros_like(root), where=root > 0)
        sizes = np.maximum(sizes, rounding) * (root > 0)
        if self.is_count.any():
            of_counts = np.minimum(_LARGE_NUDGE * np.sqrt(self.variances.clip(0)), self.data.real)
            sizes = np.where(self.is_count, of_counts * (root > 0), sizes)
        return sizes

    def _deviance_residual(self, predicted: NDArray) -> NDArray:
        counts = self.data.real.astype(float).clip(0)
        mean = np.maximum(predicted.real, 1e-3 * counts)
        logs = np.log(np.divide(counts, mean, out=np.ones_like(mean), where=counts > 0))
        deviance = 2 * self.weights * (mean - counts + counts * logs).clip(0)
        return np.sign(mean - counts) * np.sqrt(deviance)

    def _nudged(self, beta: float, nudge: NDArray, chain: str) -> NDArray:
        nudged = (self.data + nudge).astype(self.data.dtype).reshape(self.problem.data.shape)
        if self.problem.saturation is not None:  # A nudge must not saturate a datum.
            below = np.nextafter(self.data.dtype.type(self.problem.saturation), -np.inf)
            np.minimum(nudged, below, out=nudged, where=self.problem.data <= below)
        return self.predict(beta, chain, data=nudged)
