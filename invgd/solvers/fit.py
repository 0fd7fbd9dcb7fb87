"""Warm fits of one objective, at any β and to any data: all that is asked of a method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import norm
from invgd.objective.lower import Objective
from invgd.solvers.loop import Solver, WarmRun, Watch, finish
from invgd.solvers.methods.default import ADMM, AugmentedLagrangian

_BALANCED = 1.5  # Above this optimality β has had no say yet.
_MOST_STEPS, _MOST_TO_FINISH = 100, 300  # At one β, of an iteration and of any other method.


@dataclass(frozen=True)
class State:
    """The run on the objective's own data, and one on each variant of them."""

    run: WarmRun
    variants: Sequence[WarmRun] = ()
    is_solved: bool = False


@dataclass(frozen=True)
class Fit:
    """`fit(objective, data, state)` goes on from `state`, and leaves that as it was."""

    begin: Callable[[Objective, NDArray], WarmRun]  # From a flat model.
    watch: Watch = lambda run: None  # It sees the run after each of its steps.
    prefer: Watch = lambda run: None  # It is told which fit is the best so far.
    patience: int = 1  # A factor on the steps that an iteration gets before it is judged.

    @classmethod
    def by(cls, solver: Solver, objective: Objective, start: NDArray | None = None) -> "Fit":
        """By the solver if it is warm, and else by the default one: β belongs to the problem.

        But a fixed number of steps, from `start` if that is given, is part of the problem.
        """
        if not solver.tol:

            def begin(each: Objective, x: NDArray) -> WarmRun:
                x = x if start is None or start.size != x.size else start
                return RefitRun(lambda trial, _: finish(solver.start(trial, x.copy())).x, each)

            return cls(begin)
        if not solver.is_warm:
            given = None if isinstance(solver.preconditioner, str) else solver.preconditioner
            solver = default_solver(objective)
            solver = solver if given is None else replace(solver, preconditioner=given)
        start_run: Any = solver.start
        if objective.has_denoiser:  # A run that is continued is a shorter one.
            return cls(lambda each, x: start_run(each, x).continued(each))
        return cls(start_run)

    def __call__(
        self,
        objective: Objective,
        data: Callable[[WarmRun], Sequence[NDArray]],
        state: State,
        is_enough: Callable[[State], bool],
    ) -> State:
        """Fit the objective's own data, and the variants that `data` gives for its run.

        An iterative method steps all the fits together, so that their errors cancel in a
        difference, until that `is_enough`. Any other solves each in full.
        """
        run = state.run
        if run.count or objective.betas != run.objective.betas:
            run = run.continued(objective)
            run = run.sequel(None) or run  # type: ignore[assignment]
        if not run.is_gradual:
            _, ending, run = finish(run, self.watch, _is_left)  # type: ignore[assignment]
        others = data(run)
        variants, linear = _following(run, others, state.variants), run.linear
        if not run.is_gradual:
            variants = [finish(each, until=_is_left).run for each in variants]
            return State(run, variants, ending.converged)
        for _ in range(self.patience * _MOST_STEPS):
            run.step()
            if run.linear is not linear:
                variants, linear = _following(run, others, variants), run.linear
            if run.has_diverged:
                return State(run, variants)
            self.watch(run)
            for each in variants:
                each.advance()
            state = State(run, variants, run.is_faithful and linear.optimality < _BALANCED)
            if is_enough(state):
                break
        return state


def _is_left(run: WarmRun) -> bool:
    """One that has handed over to an iteration goes on as iterations do."""
    return run.is_gradual or run.count >= _MOST_TO_FINISH


def default_solver(objective: Objective) -> AugmentedLagrangian:
    return ADMM() if objective.proximal else AugmentedLagrangian()


def _following(run: WarmRun, data: Sequence[NDArray], last: Sequence[WarmRun]) -> list[Any]:
    objective, variants = run.linear.objective, []
    is_alike = len(last) == len(data) and all(type(each) is type(run.linear) for each in last)
    for values, before in zip(data, last if is_alike else [run.linear] * len(data), strict=True):
        values = values.astype(objective.data.dtype, copy=False)
        variants.append(other := before.continued(replace(objective, data=values)))
        now, then = (norm(each.objective.data - objective.data) for each in (other, before))
        if now < then:  # What is left of a larger change would swamp the new one.
            other.draw_near(run.linear, now / then)
    return variants


class RefitRun(WarmRun):
    """For a way of solving that cannot pause: a fixed number of steps, or a recipe's.

    `refit` solves an objective, perhaps from the solution for a nearby β, and returns the model.
    """

    may_diverge = False

    def __init__(
        self, refit: Callable[..., NDArray], objective: Objective, nearby: Any = None
    ) -> None:
        super().__init__(Solver(tol=0, max_iter=1), objective)
        self._refit, self._nearby, self._x = refit, nearby, nearby

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "RefitRun":
        # A variant begins where the run began, so that each has as far to go.
        is_variant = objective.betas == self.objective.betas
        return RefitRun(self._refit, objective, self._nearby if is_variant else self._x)

    def step(self) -> None:
        self._x = self._refit(self.objective, self._nearby)
        self.record(step=np.nan)

    def model(self) -> NDArray:
        return self._x.ravel()
