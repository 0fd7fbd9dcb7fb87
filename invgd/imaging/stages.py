"""Running a recipe's stages, one solve each, and telling the user of them in the image's terms."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from invgd.objective.problem import Problem
from invgd.solvers import Callback, Result, Solver, iterate


class Stopped(Exception):
    """The user's callback asked to stop, which skips the later stages too."""


@dataclass
class Stages:
    """Runs stages on working arrays and keeps their results. By default it is silent."""

    callback: Callback | None = None
    progress: bool = False
    warns: bool = False
    results: dict[str, Result] = field(default_factory=dict)

    def solve(
        self, name: str, problem: Problem, solver: Solver, start: NDArray, overwrite: bool = False
    ) -> NDArray:
        """The solution from `start`, which is left as it is unless it may be overwritten."""
        self.results[name] = result = iterate(
            problem, solver, start, callback=self.callback, progress=self.progress and name,
            warn=self.warns, overwrite_x0=overwrite,
        )  # fmt: skip
        if result.was_stopped:
            raise Stopped
        return result.x

    def outcome(self, convert: Callable[[Result], Result]) -> Result:
        """The last stage's image, with the steps of all."""
        stages = {name: convert(result) for name, result in self.results.items()}
        each = list(stages.values())
        series = {name for result in each for name in result.history}
        history = {
            name: np.concatenate([r.history.get(name, np.zeros(r.iterations, int)) for r in each])
            for name in sorted(series)
        }
        for name in series & {"products", "seconds"}:  # They are running totals.
            history[name] = np.cumsum(
                np.concatenate([np.diff(r.history[name], prepend=0) for r in each])
            )
        telling = next((result for result in each if not result.converged), each[-1])
        return replace(
            each[-1],
            iterations=sum(result.iterations for result in each),
            converged=telling.converged,
            message=telling.message,
            beta=next((r.beta for r in reversed(each) if r.beta is not None), None),
            history=history,
            stages=stages,
        )
