"""One warm run down β, which ends a little beyond the β with the least estimated error."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.losses import Losses
from invgd.objective.problem import Problem
from invgd.solvers.beta import doubts
from invgd.solvers.beta.correlation import Bands, low_frequency_variance
from invgd.solvers.beta.scores import Curve, Stage
from invgd.solvers.beta.twin import Fit, Sensitivity, Twin
from invgd.solvers.run import WarmRun

FEWEST_DATA = 30  # To tell the noise level by.
_LEAD = 6  # Steps before the twin starts. Then the residual tells how large a nudge is small.
# A stage ends once the estimate has varied, over this many steps, by less than a share of its
# change since the last stage or of the degrees of freedom; or after the most steps.
_CALM_STEPS, _OF_CHANGE, _OF_FREEDOM, _MOST_STEPS = 4, 0.1, 0.01, 20
_ROUGHLY = 1.5  # Above this optimality β has had no say yet, and the stage goes on.
_MORE_THAN_GIVEN = 1.5  # Beyond chance, a variance this many times the given one is told of.
_OF_OPERATOR_ERRORS = 1.3  # They are seldom independent, so a fit follows them more than noise.
_SAMPLE = 1 << 16

#: The run after each of its steps.
Steps = Iterator[WarmRun]


class Choice(NamedTuple):
    beta: float
    sigma: float | None  # As given, found or raised.
    doubts: list[str]


class Path:
    """From a run that has not begun, at a first β. `rough` is a rough model.

    `problem` names the rule, and `sets` are the places of several sets of data in its own.
    """

    choice: Choice

    def __init__(
        self,
        problem: Problem,
        run: WarmRun,
        rough: NDArray,
        limits: tuple[float, float] | None = None,
        sets: Sequence[slice] = (),
    ) -> None:
        _require_enough_to_choose_by(problem)
        self._problem, self._latest, self._sets = problem, run, sets
        self._guess = float(run.problem.beta)
        self._ratio = 2**0.5 if problem.is_robust else 2.0  # Outliers stay from some β on: a cliff.
        self._limits = limits or (1e-13 * self._guess, 1e16 * self._guess)
        low, high = (math.log(limit / self._guess, self._ratio) for limit in self._limits)
        self._given = 0.0 if problem.is_robust else (problem.sigma or 0.0) ** 2
        self.curve = Curve(self._given, (math.ceil(low - 1e-9), math.floor(high + 1e-9)))
        self._roughness = _roughness(problem, rough)
        self._runs: dict[int, WarmRun] = {}  # At the best place and the latest.
        self._twin: Any = None
        shape = problem.dims if problem.operator is None else tuple(problem.operator.dimsd)
        is_plain = problem.loss is None and not np.iscomplexobj(problem.data)
        self._bands = Bands(max(problem.data.shape, shape, key=len)) if is_plain else None

    def steps(self) -> Steps:
        """After the last, `choice` is set."""
        problem, curve, given = self._problem, self.curve, self._given
        yield from self._walk()
        is_noisier = self._is_noisier_than_given()
        curve.trust = (
            _OF_OPERATOR_ERRORS if is_noisier and given else float(is_noisier or not given)
        )
        yield from self._walk()
        is_correlated = yield from self._allow_for_correlation()

        implied = curve.stages[curve.best()].fit.variance
        told = doubts.of_curve(curve, is_known=bool(given or problem.loss))
        if is_noisier:
            told.insert(0, doubts.more_misfit(math.sqrt(implied / (given or 1)), problem.sigma))
        elif is_correlated:
            told.insert(0, doubts.CORRELATED)
        is_found = problem.loss is None and (is_noisier or problem.sigma is None)
        beta = self._guess * self._ratio ** curve.vertex()
        self.choice = Choice(beta, math.sqrt(implied) if is_found else problem.sigma, told)
        self._twin.run = None
        if problem.beta == "discrepancy" and doubts.NO_SIGNAL not in told:
            yield from self._match_the_noise(implied)

    def nearest(self) -> WarmRun:
        """The run to go on from."""
        place = math.log(self.choice.beta / self._guess, self._ratio)
        return self._runs[min(self._runs, key=lambda other: abs(other - place))]

    def _is_noisier_than_given(self) -> bool:
        """With few spare data the residual holds detail too, unless a smaller β predicts worse."""
        problem, stages, best = self._problem, self.curve.stages, self.curve.best()
        fit, given = stages[best].fit, 1 if problem.loss == "poisson" else self._given
        rise = self.curve.scores()[min(stages)]
        is_worse_below = rise > 2 * math.sqrt(fit.size) and problem.operator is not None
        is_noise = fit.spare > fit.size / 2 or is_worse_below
        # Detail comes back as β falls, and noise does not.
        below = max((place for place in stages if place < best), default=best)
        least = min(fit.variance, stages[below].fit.variance)
        enough = _MORE_THAN_GIVEN * (1 + 2 * math.sqrt(2 / max(fit.size, 1))) * given
        return is_noise and least > enough > 0

    def _walk(self) -> Steps:
        while (place := self.curve.next_place()) is not None:
            if self._runs:
                beta = self._guess * self._ratio**place
                self._latest = self._latest.continued(self._latest.problem.replace(beta=beta))
                self._runs = {k: run for k, run in self._runs.items() if k == self.curve.best()}
            run = self._runs[place] = self._latest
            stage = self._beside_twin(run, place) if run.is_gradual else self._to_the_end(run)
            self.curve.stages[place] = yield from stage

    def _beside_twin(self, run: WarmRun, place: int) -> Generator[WarmRun, None, Stage]:
        """Step for step, so that the errors of the two cancel."""
        curve, scores = self.curve, []
        while not curve.stages and run.count < (_LEAD if run.is_faithful else 5 * _MOST_STEPS):
            run.step()
            yield run
        nearest = min(curve.stages, key=lambda other: abs(other - place), default=None)
        before: Any = None if nearest is None else curve.stages[nearest].fit
        fit = before
        twin = self._aimed_twin(run, fit)
        for count in range(1, 5 * _MOST_STEPS):
            is_too_large = fit and count % _CALM_STEPS == 0 and twin.variance > 4 * fit.variance
            if is_too_large and twin.variance > self._given:
                self._aimed_twin(run, fit)
            twin.follow(run)
            run.step()
            twin.follow(run)  # The step may have taken a new Jacobian.
            twin.run.step(records=False)
            yield run
            fit, sensitivity = twin.measure(run, None)
            before = before or fit
            scores.append(curve.change(before, fit))
            calm = max(_OF_CHANGE * abs(scores[-1]), _OF_FREEDOM * fit.freedom, 0.5)
            is_calm = count >= _CALM_STEPS and np.ptp(scores[-_CALM_STEPS:]) < calm
            is_solved = run.is_faithful and (run.linear.optimality or 0) < _ROUGHLY
            if is_solved and (is_calm or count >= _MOST_STEPS):
                break
        return self._stage(run, fit, sensitivity, is_solved)

    def _to_the_end(self, run: WarmRun) -> Generator[WarmRun, None, Stage]:
        is_solved = yield from _finished(run)
        twin = self._aimed_twin(run, None)
        influence = None if self._problem.is_robust else run.influence()
        if influence is None:
            twin.follow(run)
            for _ in _finished(twin.run):
                pass
        return self._stage(run, *twin.measure(run, influence), is_solved, influence is not None)

    def _aimed_twin(self, run: WarmRun, fit: Fit | None) -> Twin:
        """For the noise that `fit` implies, or else the run's residual."""
        stages, residual = self.curve.stages, run.residual()
        twin = self._twin = self._twin or Twin(self._problem, residual)
        if fit is None:
            freedom = stages[next(reversed(stages))].fit.freedom if stages else 0.0
            fit = twin.fit_of(residual)._replace(freedom=freedom)
        # Outliers are read off the best fit so far, since a later one may have kept them.
        best = self._runs.get(self.curve.best(), run) if stages else run
        twin.aim(max(self._given, fit.variance), best.residual())
        return twin

    def _stage(
        self, run: WarmRun, fit: Fit, found: Sensitivity, is_solved: bool, is_exact: bool = False
    ) -> Stage:
        problem, x = self._problem, run.model().ravel()
        sample = x[:: x.size // _SAMPLE | 1]
        # With the freedom of a plane, a model that is nearly flat counts as flat.
        is_flat = _roughness(problem, x) <= (1e-3 if fit.freedom < 4 else 1e-8) * self._roughness
        bands = self._bands and self._bands.of(found, problem.count / problem.data.size)
        sets = [_variance_of(found, where) for where in self._sets]
        return Stage(fit, sample - sample.mean(), is_flat, is_exact, is_solved, bands, sets)

    def _allow_for_correlation(self) -> Generator[WarmRun, None, bool]:
        """Raise the variance to the noise's power where β acts. Returns whether that mattered."""
        curve, is_correlated = self.curve, False
        while self._bands:
            stage = curve.stages[place := curve.best()]
            level = low_frequency_variance(stage.bands, self._given, is_correlated)
            if level is None or level < 1.3 * max(curve.variance, stage.fit.variance):
                break
            curve.variance = level
            yield from self._walk()
            if not is_correlated and curve.best() <= place:
                curve.variance = self._given
                break
            is_correlated = True
        return is_correlated

    def _match_the_noise(self, implied: float) -> Steps:
        """Morozov's principle (1966), by the secant method on log(misfit) against log(β)."""
        problem, run = self._problem, self.nearest()
        weights = 1 if problem.weights is None else problem.weights
        expected = problem.count * (self.choice.sigma or 0) ** 2
        if problem.loss == "poisson":
            gain = 1 if 1 / 1.25 < implied < 1.25 else implied
            expected = gain * float(np.sum(weights * problem.data, dtype=float))
        numbers = problem.count * (1 + np.iscomplexobj(problem.data))
        numbers /= max(self.curve.variance / (self._given or implied or 1), 1)
        target = expected * (1 + 1.3 * math.sqrt(2 / numbers))  # The noise's own norm varies.
        here, stride, below, above = math.log(self.choice.beta), math.log(2), None, None
        for _ in range(40):
            run = run.continued(run.problem.replace(beta=math.exp(here)))
            yield from _finished(run)
            squares = weights * np.abs(run.residual().reshape(problem.data.shape)) ** 2
            excess = math.log(max(float(squares.sum(dtype=float)) / (target or 1), 1e-300))
            below, above = ((here, excess), above) if excess < 0 else (below, (here, excess))
            # Never below the automatic β, where a misfit that σ cannot explain would lead.
            if abs(excess) < 2e-3 or below is None or (above and above[0] - below[0] < 2e-3):
                break
            if above:
                share = min(max(below[1] / (below[1] - above[1]), 0.1), 0.9)
                here = below[0] + share * (above[0] - below[0])
            elif here + stride > math.log(min(1e6 * self.choice.beta, self._limits[1])):
                self.choice.doubts.append(doubts.BELOW_THE_NOISE)
                break
            else:
                here, stride = here + stride, 1.5 * stride
        self.choice, self._runs = self.choice._replace(beta=float(run.problem.beta)), {0: run}


def _finished(run: WarmRun) -> Generator[WarmRun, None, bool]:
    """Its steps. Returns whether it converged."""
    for ending in run.steps():
        if ending is not None:
            return ending.converged
        yield run
    return False


def _require_enough_to_choose_by(problem: Problem) -> None:
    if problem.beta == "discrepancy" and (problem.is_robust or isinstance(problem.loss, Losses)):
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    if problem.sigma is None and problem.loss != "poisson" and problem.count < FEWEST_DATA:
        raise ValueError(
            f"{problem.count} data are too few to tell the noise level: give sigma or beta"
        )


def _roughness(problem: Problem, x: NDArray) -> float:
    x = x.ravel()
    outputs = [part.output(x) for part in problem.parts] + [x - x.mean()] * bool(problem.proximal)
    return sum(norm(np.ascontiguousarray(each)) for each in outputs)


def _variance_of(found: Sensitivity, where: slice) -> float:
    residual, probes, responses = (each[..., where] for each in found)
    spare = np.count_nonzero(residual) - np.sum(probes.conj() * responses).real
    return float(np.sum(np.abs(residual) ** 2) / max(spare, 1))
