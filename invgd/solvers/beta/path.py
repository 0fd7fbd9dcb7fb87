"""The walk along β, from a flat model down to where no deeper minimum of the risk can lie."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm, random_signs
from invgd.solvers.beta import rules
from invgd.solvers.beta.freedom import RESISTS, Gauge, Reading, Trial, risk_change
from invgd.solvers.fit import State
from invgd.solvers.path import BetaPath

_LONG = 4  # A long stride, in octaves.
_RISE = 8.0  # Of the risk, beyond chance.
_OF_OPERATOR_ERRORS = 0.3  # They are seldom independent, so a fit follows them this much more.
_FOLDED = 1024


class Stage(NamedTuple):
    beta: float
    reading: Reading
    misfit: float
    penalty: float
    roughness: float  # The norm of what the priors penalise.
    model: NDArray


def stage_of(trial: Trial, moving: Sequence[int], x: NDArray, residual: NDArray) -> Stage:
    objective, beta = trial.gauge.objective, trial.betas[moving[0]]
    penalty = roughness = 0.0
    for k in moving:
        for term in objective.priors[k]:
            y, share = term.output(x), trial.betas[k] / beta if beta else 1
            penalty += math.nan if term.is_denoiser else share * term.finite_value(y)
            roughness += norm(y)
    misfit = math.sqrt(objective.squares(residual) / objective.count)
    return Stage(beta, trial.reading, misfit, penalty, roughness, folded(x))


def folded(x: NDArray) -> NDArray:
    """Sums of its entries with random signs, which keep distances (Charikar and others, 2002)."""
    model = as_real(np.ascontiguousarray(x).ravel()).astype(float)
    if model.size <= _FOLDED:
        return model
    padded = np.pad(model * _signs(model.size), (0, -model.size % _FOLDED))
    return padded.reshape(-1, _FOLDED).sum(axis=0)


_signs = functools.lru_cache(1)(functools.partial(random_signs, dtype=np.int8))


def recorded(stages: Sequence[Stage], gauge: Gauge) -> BetaPath:
    """A given σ counts, unless no β brings the misfit near it."""
    given, parts = gauge.variance, gauge.parts
    stages = sorted(stages, key=lambda stage: stage.beta)
    beta, found, misfit, penalty, _, models = zip(*stages, strict=True)
    outliers = next((each.outliers for each in found if each.followed < RESISTS), 0.0)
    readings = [each.allowing_for(outliers) for each in found]
    variances = np.array([each.variance for each in readings])
    at_best = min(readings, key=lambda each: each.score(None)).variance
    if gauge.loss.is_likelihood and (1 / 1.25 < at_best < 1.25 or not gauge.loss.has_gain):
        given = 1.0  # The likelihood is right: counts are not in a camera's units, say.
    is_refuted = given and rules.refutes(variances, given, found[0].total)
    variance = None if is_refuted else given and max(given, variances.min())
    risk = np.cumsum([0.0, *(risk_change(*pair, variance) for pair in pairwise(readings))])
    if is_refuted:
        risk += _OF_OPERATOR_ERRORS * 2 * np.array([each.freedom for each in readings])
    return BetaPath(
        beta=np.array(beta),
        misfit=np.array(misfit),
        penalty=np.array(penalty),
        freedom=np.array([each.freedom for each in readings]),
        score=parts * np.array([each.score(variance) for each in readings]),
        risk=risk - risk.min(),
        noise=np.sqrt(parts * variances),
        models=np.array(models),
        size=found[0].total,
        sigma=variance and math.sqrt(parts * variance),
        unknowns=gauge.unknowns,
        unit=gauge.unit,
    )


class Walk:
    """From a trial, along the line on which the weights of the priors in `moving` keep their ratio.

    A place on it is log₂ of the factor on those weights. The stages round a choice end up `finest`
    apart.
    """

    path: BetaPath

    def __init__(self, trial: Trial, moving: Sequence[int], finest: float = 1) -> None:
        self._origin, self._moving, self._finest = trial.betas, moving, finest
        self._stages: dict[float, Stage] = {}
        self._trials = {0.0: trial}
        self._hurried: set[float] = set()
        # Signal passes only slowly from one unknown to another, and so do outliers into a fit.
        self._patience = 8 if len(trial.betas) > 1 or trial.gauge.is_robust else 4

    def to_the_end(
        self, lowest: float = -60, highest: float = 80, flat: NDArray | None = None
    ) -> None:
        """Find the flat end, and walk down. An iterative method gets there soonest from `flat`."""
        first, place = self._trials[0], 0.0
        gauge, run = first.gauge, first.state.run
        unused = run.continued(run.objective) if flat is not None and run.is_gradual else None
        low = start = self._visit(place)
        top = first._replace(state=State(unused.continued(run.objective, flat))) if unused else None
        del unused
        while place < highest:
            if top and place:  # A few steps are right only where the model is flat.
                del self._stages[place]
            is_far = top or self.path.risk[-1] > _RISE + 2 * low.reading.freedom + self.path.size
            high = self._visit(place := min(place + (2 * _LONG if is_far else _LONG), highest), top)
            is_held = high.roughness <= max(
                low.roughness / (64 if top else 4), 1e-4 * start.roughness
            )
            is_held &= not run.is_exact or abs(low.reading.freedom - high.reading.freedom) < 0.5
            if is_held and (top or high.reading.loss <= 1.2 * low.reading.loss):
                break
            low = high
        place, least = 0.0, 2 if run.objective.has_denoiser else max(self._finest, 1)
        while place > lowest and not is_over(self.path, gauge.sigma, gauge.is_robust):
            self._visit(place := max(place - max(_stride(self.path), least), lowest))
            is_gaining = self.path.risk[1] > self.path.risk[0] + _RISE or not _has_moved(self.path)
            if not (self._trials[place].state.is_solved or is_gaining):
                break

    def choose(self, rule: Any) -> BetaPath:
        """Apply a rule, and fill in the long strides round its choice.

        The discrepancy principle solves an equation, so its choice is visited until that stays.
        """
        while True:
            place = self._place_of(beta := rules.chosen_by(rule, self.path))
            pairs = zip(pairwise(sorted(self._stages)), np.diff(self.path.risk), strict=True)
            gaps = [
                a + self._finest * min((b - a) // (2 * self._finest), _LONG)
                for (a, b), rise in pairs
                if abs(place - np.clip(place, a, b)) <= max(self._finest, 1) / 2
                and b - a >= 2 * self._finest
                and abs(rise) > 0.1
            ]
            is_new = min(abs(place - k) for k in self._stages) > 0.02
            gaps += [place] * (rule == "discrepancy" and is_new and not gaps)
            # After a long stride an iteration lags, which would favour its neighbours.
            gaps += [k for k in sorted(self._hurried) if abs(place - k) < 1 and not gaps]
            if not gaps:
                return replace(self.path, chosen=beta)
            self._visit(gaps[-1])

    def fitted(self, beta: float) -> Trial:
        """At the chosen β, which takes few steps from a stage near it."""
        apart, nearest = self._nearest(self._place_of(beta))
        return nearest.at(self._betas(beta), 0 if apart <= 1 else self._patience)

    def _visit(self, place: float, top: Trial | None = None) -> Stage:
        betas = self._betas(self._origin[self._moving[0]] * 2.0**place)
        apart, nearest = self._nearest(place)
        trial = top.at(betas, 0) if top else nearest.at(betas, self._patience)
        self._hurried.discard(place)
        if not top and apart > 1 and trial.state.run.is_gradual and self._finest < 1:
            self._hurried.add(place)
        run = trial.state.run
        self._stages[place] = stage_of(trial, self._moving, run.model(), run.residual())
        self.path = recorded(list(self._stages.values()), trial.gauge)
        if not top:  # A trial holds copies of the model, so only those are kept that may serve.
            path, trials = self.path, self._trials | {place: trial}
            best = self._place_of(
                path.beta[np.argmin(path.risk)] if run.is_exact else rules.auto(path)
            )
            kept = place, min(self._trials), min(trials, key=lambda other: abs(other - best))
            self._trials = {k: trials[k] for k in kept}
            trial.gauge.fit.prefer(trials[kept[-1]].state.run)
        return self._stages[place]

    def _nearest(self, place: float) -> tuple[float, Trial]:
        return min(
            ((abs(k - place), each) for k, each in self._trials.items()), key=lambda pair: pair[0]
        )

    def _place_of(self, beta: float) -> float:
        return math.log2(beta / self._origin[self._moving[0]])

    def _betas(self, beta: float) -> list[float]:
        first = self._origin[self._moving[0]]
        return [beta * (w / first) if k in self._moving else w for k, w in enumerate(self._origin)]


def _has_moved(path: BetaPath) -> bool:
    is_freer = path.freedom[0] > path.freedom[-1] + 1 + 1e-3 * path.size
    return bool(is_freer or path.misfit[0] < 0.95 * path.misfit[-1])


def _stride(path: BetaPath) -> int:
    """Long while the model is flat, or the risk is far from a minimum."""
    if not _has_moved(path):
        return _LONG
    gain, cost = path.risk[1] - path.risk[0], 2 * (path.freedom[0] - path.freedom[1])
    is_past = path.risk[0] > _RISE and gain < 0
    return 3 if gain > 30 * cost > 0 else 2 if gain > 4 * cost or is_past else 1


def is_over(path: BetaPath, sigma: float | None, is_robust: bool) -> bool:
    """Whether no deeper minimum of the risk can lie below. `sigma` is the one that was given."""
    if len(path.beta) < 3 or not _has_moved(path):
        return False
    freedom, risk, models = path.freedom, path.risk, path.models
    near, far = np.searchsorted(path.beta[:-1], path.beta[0] * np.array([3.9, 60]))
    sizes = np.linalg.norm(models - models[-1], axis=1)
    # Where the data are precise, the misfit goes on falling while the model hardly moves.
    moved, has_stalled = (
        np.linalg.norm(models[0] - models[far]),
        path.misfit[0] > 0.7 * path.misfit[far],
    )
    is_still = moved < (0.03 if has_stalled else 1e-6) * sizes[0]
    rests = is_still and abs(freedom[0] - freedom[far]) < max(0.03 * freedom[0], 0.5)

    # Signal may swell the model too, but then each degree of freedom gains much.
    begun = np.sum(path.misfit <= np.hypot(*path.misfit[[0, -1]]) / 2**0.5) - 1
    blows_up = (
        sizes[0] > 10 * sizes[begun]
        and risk[near] - risk[0] < 4 * abs(freedom[0] - freedom[near])
        and sizes[0] > 10 * sizes[np.searchsorted(path.beta[:-1], rules.auto(path))]
    )

    # Once most data are fitted or the least risk is behind, a rising misfit is the solver's error.
    is_falling = path.misfit[0] < path.misfit[1]
    interpolates = freedom[0] > path.size * (0.97 if is_falling else 0.5)
    interpolates |= not (is_falling or is_robust) and min(risk[:2]) > _RISE
    interpolates |= freedom[0] > 0.97 * path.unknowns and risk[near] < risk[0] + 1

    # Each degree of freedom takes about one variance from white noise. If it takes far less, the
    # residual is mostly signal that a smaller β will reach.
    best = np.argmin(risk)
    cost, scale = 2 * (freedom[0] - freedom[best]), math.sqrt(path.size)
    is_white = _RISE < risk[0] < 0.8 * cost and cost > 0.2 * freedom[best] + 8 * scale
    is_given = sigma and path.noise[best] < 1.05 * sigma and risk[0] > 3 + 0.1 * freedom[best]
    follows_outliers = is_robust and risk[0] > 2 * (abs(cost) + scale)
    is_noise = risk[0] > risk[1] and (is_white or is_given or follows_outliers)
    is_explained = not sigma or path.noise.min() < 1.2 * sigma
    return bool(rests or blows_up or (is_explained and (interpolates or is_noise)))
