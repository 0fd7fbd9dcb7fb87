"""Warm fits of one problem, at any β and to any data: all that the layers above ask of a method."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.problem import Problem
from invgd.solvers.run import Run, WarmRun
from invgd.solvers.stopping import AS_ASKED, Ending

_BALANCED = 1.5  # Above this optimality β has had no say yet.
_MOST_STEPS, _MOST_TO_FINISH = 100, 300  # At one β, of an iteration and of any other method.


@dataclass(frozen=True)
class State:
    """The run on the problem's own data, and one on each variant of them."""

    run: WarmRun
    variants: Sequence[WarmRun] = ()
    is_solved: bool = False


@dataclass(frozen=True)
class Fit:
    """`fit(betas, data, state)` goes on from `state`, and leaves that as it was.

    `begin` starts a run from a flat model, and `watch` sees the run after each of its steps.
    """

    problem: Problem
    begin: Callable[[Problem, NDArray], WarmRun]
    watch: Callable[[Run], None] = lambda run: None
    patience: int = 1  # A factor on the steps that an iteration gets before it is judged.

    def start(self, betas: Sequence[float], x0: NDArray) -> State:
        return State(self.begin(self.problem.with_betas(betas), x0.copy()))

    def __call__(
        self,
        betas: Sequence[float],
        data: Sequence[NDArray],
        state: State,
        is_enough: Callable[[State], bool],
    ) -> State:
        """Fit the problem's own data, and each flat variant in `data` on the same linearisation.

        An iterative method steps all the fits together, so that their errors cancel in a
        difference, until that `is_enough`. Any other solves each in full.
        """
        run = state.run
        if run.count or tuple(betas) != run.problem.betas:
            run = run.continued(self.problem.with_betas(betas))
        if not run.is_gradual:
            is_solved = _finished(run, self.watch)
            variants = _following(run, data, state.variants)
            for each in variants:
                _finished(each, lambda _: None)
            return State(run, variants, is_solved)
        variants, linear = _following(run, data, state.variants), run.linear
        for _ in range(self.patience * _MOST_STEPS):
            run.step()
            if run.linear is not linear:
                variants, linear = _following(run, data, variants), run.linear
            self.watch(run)
            for each in variants:
                each.step(records=False)
            is_solved = run.is_faithful and (linear.optimality or 0) < _BALANCED
            state = State(run, variants, is_solved)
            if run.has_diverged:
                return State(run, variants)
            if is_enough(state):
                break
        return state


def _following(run: WarmRun, data: Sequence[NDArray], last: Sequence[WarmRun]) -> list[WarmRun]:
    problem, variants = run.linear.problem, []
    own = problem.data.ravel()
    for values, before in zip(data, last or [run.linear] * len(data), strict=True):
        values = values.astype(own.dtype, copy=False).reshape(problem.data.shape)
        variants.append(other := before.continued(problem.replace(data=values)))
        now, then = (norm(each.problem.data.ravel() - own) for each in (other, before))
        if now < then:  # What is left of a larger change would swamp the new one.
            other.draw_near(run.linear, now / then)
    return variants


def _finished(run: WarmRun, watch: Callable[[Run], None]) -> bool:
    for ending in islice(run.steps(), _MOST_TO_FINISH):
        if ending is not None:
            return ending.converged
        watch(run)
    return False


#: Solves a problem, perhaps from the solution for a nearby β, and returns the model.
Refit = Callable[[Problem, NDArray | None], NDArray]


class RefitRun(WarmRun):
    """For a way of solving that cannot pause: a fixed number of steps, or a recipe's."""

    def __init__(self, refit: Refit, problem: Problem, nearby: NDArray | None = None) -> None:
        super().__init__(problem)
        self._refit, self._nearby = refit, nearby
        self._x: Any = nearby

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "RefitRun":
        # A variant begins where the run began, so that each has as far to go.
        is_variant = problem.betas == self.problem.betas
        return RefitRun(self._refit, problem, self._nearby if is_variant else self._x)

    def steps(self) -> Iterator[Ending | None]:
        self._x = self._refit(self.problem, self._nearby)
        self.record(step=np.nan)
        yield AS_ASKED

    def model(self) -> NDArray:
        return self._x
