"""The steps of ADMM, and a penalty parameter that balances its residuals.

Each prior gets a copy z of the model. A step applies each prior to x + u, adds the disagreement
x − z to its multiplier u, and fits the data near z − u.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from invgd.objective.problem import Problem
from invgd.objective.proximal import Hint
from invgd.solvers.methods.data_step import DataStep
from invgd.solvers.optimality import norm
from invgd.solvers.run import AS_ASKED, AT_PRECISION, Ending, Run

# The penalty beside the data's mean curvature: at first, and its range.
_FIRST_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 0.3, 1e-9, 1e9
# It changes by the root of the residuals' ratio, up to a factor, if that ratio is beyond another:
# at each of the first steps, and then at longer and longer intervals.
_MOST_CHANGE, _IMBALANCE, _EARLY = 4.0, 3.0, 10
_PROGRESS, _PATIENCE, _CYCLING = 0.8, 25, 0.02  # Of the optimality: a factor, steps, and a level.
_LEAST_SPREAD = 0.05  # As the model vanishes, this share of its largest spread stands in.
_LEAST_PULL = 1e-3  # Beside the model's spread; it stands in for a constraint that does not bind.


class SplittingRun(Run):
    """With an `earlier` run on the same operator and weights, it takes over what that one found."""

    out_of_steps: Ending

    def __init__(
        self,
        solver: Any,
        problem: Problem,
        x0: NDArray,
        earlier: Self | None = None,
        is_trial: bool = False,
    ) -> None:
        super().__init__(problem)
        self.solver, self.is_trial, self._earlier = solver, is_trial, earlier
        self.parts = [part for part in problem.proximal if part.scale]
        self.x = x0.reshape(problem.dims)
        self.copies = [self.x] * len(self.parts)
        self.penalty = 1.0
        self.history["inner_iterations"] = []

    def begin(self, earlier: Any) -> None:
        """Call `begin_at`, and set the first penalty."""
        raise NotImplementedError

    def after_step(self, apart: float, moved: float) -> Ending | None:
        """Set the next penalty, or say why the run ends, from the norms of x − z and of Δx."""
        raise NotImplementedError

    def hint(self, copy: NDArray) -> Hint | None:
        return None

    def model(self) -> NDArray:
        """A `ProxOperator`'s copy, which is exactly sparse, say; or else the fit to the data."""
        pairs = zip(self.parts, self.copies, strict=True)
        x = next((z for part, z in pairs if not part.prior.is_denoiser), self.x)
        bounds = self.problem.bounds
        return x if bounds is None else x.ravel().clip(*bounds).astype(x.dtype).reshape(x.shape)

    def steps(self) -> Iterator[Ending | None]:
        self.begin(self._earlier)
        self._earlier = None  # Else a chain of trials would all stay in memory.
        failure = self._fit_data()
        while not failure and self.count < self.solver.max_iter:
            before = self.x
            self._apply_priors()
            failure = self._fit_data()
            moved = norm((self.x - before).ravel())
            del before
            self._record(moved)
            ending = self.after_step(max(norm((self.x - z).ravel()) for z in self.copies), moved)
            yield None
            if ending and self.solver.tol:
                yield ending
        yield failure or (self.out_of_steps if self.solver.tol else AS_ASKED)

    def begin_at(self, x0: NDArray) -> None:
        earlier = None if self._earlier is None else self._earlier.data
        self.data: DataStep = DataStep(
            self.problem, x0.flatten(), self.solver.preconditioner, earlier
        )
        self.x = self.data.x.copy()
        self.copies = [self.x] * len(self.parts)
        self.multipliers = [np.zeros_like(self.x) for _ in self.parts]

    def set_penalty(self, penalty: float) -> None:
        if penalty != self.penalty:
            for u in self.multipliers:
                u *= self.penalty / penalty
            self.penalty = penalty

    def _apply_priors(self) -> None:
        weight = self.problem.beta / self.penalty
        for number, (part, u) in enumerate(zip(self.parts, self.multipliers, strict=True)):
            hint = self.hint(self.copies[number]) if part.prior.is_denoiser else None
            u += self.x
            self.copies[number] = part.step(u, weight, hint)
            u -= self.copies[number]

    def _fit_data(self) -> Ending | None:
        count = len(self.copies)
        centre: Any = sum(z - u for z, u in zip(self.copies, self.multipliers, strict=True))
        centre /= count
        failure = self.data.solve(centre, count * self.penalty, self.is_lenient)
        self.x = self.data.x.copy()
        return failure

    def _record(self, moved: float) -> None:
        state = self.data.state
        of_priors = 0 if self.is_trial else proximal_value(self.parts, self.copies)
        self.record(
            step=1 / self.penalty,
            misfit=state.misfit(),
            change=moved / (state.size or math.inf),
            objective=self.data.value + self.problem.beta * of_priors,
            inner_iterations=self.data.count,
        )


def proximal_value(parts: Sequence[Any], copies: Sequence[NDArray]) -> float:
    """Of the priors that have one. A copy meets its constraint, but for rounding."""
    total = 0.0
    for part, z in zip(parts, copies, strict=True):
        try:
            value = 0.0 if part.prior.is_denoiser else part.value(z)
        except NotImplementedError:
            continue
        total += value if value < math.inf else 0.0
    return total


class BalancedRun(SplittingRun):
    """For priors that are functions: it goes on to their minimiser."""

    out_of_steps = Ending("reached max_iter before both residuals fell below tol")

    def begin(self, earlier: "BalancedRun | None") -> None:
        self.begin_at(self.x if earlier is None else earlier.x)
        self._least_penalty, self._best, self._best_at = _LEAST_PENALTY, math.inf, 0
        self.widest: float = _spread(self.x) if earlier is None else earlier.widest
        if earlier is None:
            self.penalty = _FIRST_PENALTY * self.data.curvature
            return
        self.copies = list(earlier.copies)
        self.multipliers = [u.copy() for u in earlier.multipliers]
        self.penalty = earlier.penalty * self.problem.beta / earlier.problem.beta

    def after_step(self, apart: float, moved: float) -> Ending | None:
        x, data = self.x, self.data
        self.widest = max(self.widest, spread := _spread(x))
        spread = max(spread, _LEAST_SPREAD * self.widest) or data.state.size
        pull = max(norm(u.ravel()) for u in self.multipliers) + _LEAST_PULL * spread or 1.0
        primal = apart / max(spread, _LEAST_PULL * pull)
        dual = moved / pull
        # The data step's own error counts beside all that pulls against the data.
        whole_pull = norm(data.state.prior_gradient()) if self.problem.parts else 0.0
        inexact = data.gradient_norm / max(whole_pull, self.penalty * pull)
        self.optimality = max(primal, dual + inexact, data.gap)
        if self.optimality < self.solver.tol:
            return Ending("both residuals fell below tol", True)
        if max(apart, moved) <= 10 * np.finfo(x.dtype).eps * data.state.size:
            return AT_PRECISION
        self._balance(primal / (dual or 1e-300), self.optimality)
        return None

    def _balance(self, ratio: float, optimality: float) -> None:
        share = self.penalty / self.data.curvature
        if optimality < _PROGRESS * self._best:
            self._best, self._best_at = optimality, self.count
        elif self.count - self._best_at > _PATIENCE and optimality > _CYCLING:
            # Under a prior that is not convex the steps go round in circles, unless they are short.
            self._least_penalty, self._best_at = 2 * share, self.count
        if self.count % (1 + self.count // _EARLY) == 0 and not 1 / _IMBALANCE < ratio < _IMBALANCE:
            share *= min(max(math.sqrt(ratio), 1 / _MOST_CHANGE), _MOST_CHANGE)
        elif share >= self._least_penalty:
            return
        self.set_penalty(min(max(share, self._least_penalty), _MOST_PENALTY) * self.data.curvature)


def _spread(x: NDArray) -> float:
    return norm((x - x.mean()).ravel())
