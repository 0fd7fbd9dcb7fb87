"""One warm run down β, which ends a little beyond the β with the least estimated error."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.objective.losses import Losses
from invgd.objective.problem import Problem
from invgd.solvers.beta import doubts
from invgd.solvers.beta.correlation import Bands, low_frequency_variance
from invgd.solvers.beta.discrepancy import match_misfit, target_misfit
from invgd.solvers.beta.guess import roughness
from invgd.solvers.beta.scores import Curve, Stage
from invgd.solvers.beta.twin import Fit, Sensitivity, Twin
from invgd.solvers.optimality import share_of
from invgd.solvers.run import WarmRun, to_the_end

FEWEST_DATA = 30  # To tell the noise level by.
_LEAD = 6  # Steps before the twin starts. Then the residual tells how large a nudge is small.
_ROUGHLY = 1.5  # Above this optimality β has had no say yet, and the stage goes on.
_MORE_THAN_GIVEN = 1.5  # Beyond chance, a variance this many times the given one is told of.
_OF_OPERATOR_ERRORS = 1.3  # They are seldom independent, so a fit follows them more than noise.
# For one weight of several: the factor between stages; and the differences of the estimate that
# count as none and as a rise, beside the degrees of freedom.
_COARSE_RATIO, _AS_GOOD, _RISE = 4.0, 0.1, 0.4
_MOST_ROUNDS, _MOST_STEPS = 3, 100
_SAMPLE = 1 << 16

#: The run after each of its steps.
Steps = Iterator[WarmRun]


class Patience(NamedTuple):
    """A stage ends once the estimate has varied little over some `steps`, or after the `most`."""

    steps: int
    of_change: float  # Little is this share of its change since the last stage,
    of_freedom: float  # or this share of the degrees of freedom.
    most: int


# With several unknowns, signal passes from one to another as a weight moves, and that is slow.
_FOR_ONE, _FOR_SEVERAL = Patience(4, 0.1, 0.01, 20), Patience(8, 0.0, 0.05, 60)


class Choice(NamedTuple):
    betas: tuple[float, ...]  # One for each prior.
    sigma: float | None  # As given, found or raised.
    doubts: list[str]
    scores: tuple[NDArray, NDArray, float]  # As `Result` keeps them.


class Path:
    """From a run that has not begun, at a first guess. `rough` is a rough model.

    `problem` names the rule, and `chosen` are the numbers of the priors whose weights it chooses.
    `limits` are the least and the greatest factor on the guess. `sets` are the places of several
    sets of data in the problem's own.
    """

    choice: Choice

    def __init__(
        self,
        problem: Problem,
        run: WarmRun,
        rough: NDArray,
        limits: tuple[float, float] = (1e-13, 1e16),
        sets: Sequence[slice] = (),
        chosen: Sequence[int] = (0,),
    ) -> None:
        _require_enough_to_choose_by(problem)
        self._problem, self._latest, self._sets, self._chosen = problem, run, sets, chosen
        self._ratio = 2**0.5 if problem.is_robust else 2.0  # Outliers stay from some β on: a cliff.
        self._limits = limits
        self._given = 0.0 if problem.is_robust else (problem.sigma or 0.0) ** 2
        self._rough = {k: roughness(problem.priors[k], rough) for k in chosen}
        # The line that is being walked: the weights at place 0, and which of them move.
        self._origin, self._moving = run.problem.betas, chosen
        self.curve = Curve(self._given, self._ratio, limits)
        self._runs: dict[int, WarmRun] = {}  # At the best place and the latest.
        self._twin: Any = None
        shape = problem.dims if problem.operator is None else tuple(problem.operator.dimsd)
        is_plain = problem.loss is None and not np.iscomplexobj(problem.data)
        self._bands = Bands(max(problem.data.shape, shape, key=len)) if is_plain else None

    def steps(self) -> Steps:
        """After the last, `choice` is set."""
        if len(self._chosen) > 1:
            yield from self._walk_each_in_turn()
        yield from self._walk()
        problem, curve, given = self._problem, self.curve, self._given
        is_noisier = self._is_noisier_than_given()
        curve.trust = (
            _OF_OPERATOR_ERRORS if is_noisier and given else float(is_noisier or not given)
        )
        yield from self._walk()
        is_correlated = yield from self._allow_for_correlation()

        implied = curve.variance_at(place := curve.vertex())
        told = doubts.of_curve(curve, is_known=bool(given or problem.loss))
        if is_noisier:
            told.insert(0, doubts.more_misfit(math.sqrt(implied / (given or 1)), problem.sigma))
        elif is_correlated:
            told.insert(0, doubts.CORRELATED)
        is_found = problem.loss is None and (is_noisier or problem.sigma is None)
        sigma = math.sqrt(implied) if is_found else problem.sigma
        self.nearest, self._twin.run, self._runs = self._run_near(place), None, {}
        betas = self._at(self._ratio**place).betas
        if problem.beta == "discrepancy" and doubts.NO_SIGNAL not in told:
            redundancy = curve.variance / (given or implied or 1)
            target = target_misfit(problem, sigma, implied, redundancy)
            span = self._ratio**place, min(1e6 * self._ratio**place, self._limits[1])
            self.nearest, is_met = yield from match_misfit(self.nearest, self._at, target, *span)
            betas, told = self.nearest.problem.betas, told + [doubts.BELOW_THE_NOISE] * (not is_met)
        places, scores = np.array(sorted(curve.scores().items())).T
        tried = self._origin[first := self._chosen[0]] * self._ratio**places
        self.choice = Choice(betas, sigma, told, (tried, scores, betas[first]))

    def _at(self, factor: float) -> Problem:
        betas = [w * factor if k in self._moving else w for k, w in enumerate(self._origin)]
        return self._latest.problem.with_betas(betas)

    def _walk_each_in_turn(self) -> Steps:
        """Coordinate descent on the estimate, until every weight is best where it is."""
        # The guess may have taken the noise for too high. That matters alike to all priors but
        # a quadratic one on its own unknown, whose best weight does not go with the noise.
        priors, is_shared = self._problem.priors, not self._problem.unknowns
        self._moving = [k for k in self._chosen if is_shared or not priors[k].is_quadratic]
        yield from self._walk() if len(self._moving) > 1 else self._visit(0)
        in_place = 0
        for number in list(self._chosen) * _MOST_ROUNDS:
            self._turn([number], _COARSE_RATIO)
            freedom = self.curve.stages[0].fit.freedom
            self.curve.as_good = max(self.curve.as_good, _AS_GOOD * freedom)
            self.curve.rise = max(self.curve.rise, _RISE * freedom)
            yield from self._walk()
            in_place = 1 + in_place * (self.curve.scores()[0] <= 2 * self.curve.as_good)
            if in_place == len(self._chosen):
                break
        self._turn(self._chosen, self._ratio)

    def _turn(self, moving: Sequence[int], ratio: float) -> None:
        """Begin a new line, at the best place of the last."""
        stage = self.curve.stages[best := self.curve.best()]
        self._origin, run = self._at(self.curve.ratio**best).betas, self._run_near(best)
        self._moving, self._runs = moving, {0: run}
        self.curve = Curve(self._given, ratio, self._limits)
        self.curve.stages[0] = stage._replace(roughness=self._roughness_of(run))

    def _run_near(self, place: float) -> WarmRun:
        return self._runs[min(self._runs, key=lambda other: abs(other - place))]

    def _roughness_of(self, run: WarmRun) -> float:
        """For the priors that move, beside the rough model's."""
        priors, x = self._problem.priors, run.model()
        return max(
            (share_of(roughness(priors[k], x), self._rough[k]) for k in self._moving), default=1
        )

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
            yield from self._visit(place)

    def _visit(self, place: int) -> Steps:
        if self._runs:
            self._latest = self._latest.continued(self._at(self.curve.ratio**place))
            self._runs = {k: run for k, run in self._runs.items() if k == self.curve.best()}
        run = self._runs[place] = self._latest
        stage = self._beside_twin(run, place) if run.is_gradual else self._to_the_end(run)
        self.curve.stages[place] = yield from stage

    def _beside_twin(self, run: WarmRun, place: int) -> Generator[WarmRun, None, Stage]:
        """Step for step, so that the errors of the two cancel."""
        curve, scores = self.curve, []
        patience = _FOR_SEVERAL if self._problem.unknowns else _FOR_ONE
        while not curve.stages and run.count < (_LEAD if run.is_faithful else _MOST_STEPS):
            run.step()
            yield run
        nearest = min(curve.stages, key=lambda other: abs(other - place), default=None)
        before: Any = None if nearest is None else curve.stages[nearest].fit
        fit = before
        twin = self._aimed_twin(run, fit)
        for count in range(1, _MOST_STEPS):
            is_too_large = fit and count % patience.steps == 0 and twin.variance > 4 * fit.variance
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
            calm = max(patience.of_change * abs(scores[-1]), patience.of_freedom * fit.freedom, 0.5)
            is_calm = count >= patience.steps and np.ptp(scores[-patience.steps :]) < calm
            is_solved = run.is_faithful and (run.linear.optimality or 0) < _ROUGHLY
            if is_solved and (is_calm or count >= patience.most):
                break
        return self._stage(run, fit, sensitivity, is_solved)

    def _to_the_end(self, run: WarmRun) -> Generator[WarmRun, None, Stage]:
        is_solved = yield from to_the_end(run)
        twin = self._aimed_twin(run, None)
        influence = None if self._problem.is_robust else run.influence()
        if influence is None:
            twin.follow(run)
            for _ in to_the_end(twin.run):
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
        bands = self._bands and self._bands.of(found, problem.count / problem.data.size)
        sets = [_variance_of(found, where) for where in self._sets]
        return Stage(
            fit, sample - sample.mean(), self._roughness_of(run), is_exact, is_solved, bands, sets
        )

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


def _require_enough_to_choose_by(problem: Problem) -> None:
    if problem.beta == "discrepancy" and (problem.is_robust or isinstance(problem.loss, Losses)):
        raise ValueError(
            "beta='discrepancy' needs Gaussian or Poisson noise; with a robust loss use 'auto'"
        )
    if problem.sigma is None and problem.loss != "poisson" and problem.count < FEWEST_DATA:
        raise ValueError(
            f"{problem.count} data are too few to tell the noise level: give sigma or beta"
        )


def _variance_of(found: Sensitivity, where: slice) -> float:
    residual, probes, responses = (each[..., where] for each in found)
    spare = np.count_nonzero(residual) - np.sum(probes.conj() * responses).real
    return float(np.sum(np.abs(residual) ** 2) / max(spare, 1))
