"""Running a recipe's stages, one solve each, and telling the user of them in the image's terms."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from invgd.objective.problem import Problem
from invgd.solvers._driver import Solver, report, was_stopped
from invgd.solvers._result import Result
from invgd.solvers._solve import run
from invgd.solvers._watch import Callback, watching


class Stopped(Exception):
    """The user's callback asked to stop, which skips the later stages too."""


@dataclass
class Stages:
    """Runs stages on working arrays and keeps their results. By default it is silent."""

    callback: Callback | None = None
    progress: bool = False
    warns: bool = False
    results: dict[str, Result] = field(default_factory=dict)

    def solve(self, name: str, problem: Problem, solver: Solver, start: NDArray) -> NDArray:
        """The solution from `start`, which is left as it is."""
        with watching(self.callback, self.progress, solver, name) as watch:
            result = run(problem, solver, start.flatten(), watch)
        self.results[name] = result
        if self.warns:
            report(result, solver)
        if was_stopped(result):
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
