"""What a solve has done so far: its history, its cost, and the model to return if it is stopped."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.objective.lower import Objective
from invgd.objective.problem import Problem
from invgd.operators.base import before_product
from invgd.solvers.loop import Run, Solver
from invgd.solvers.products import counted
from invgd.solvers.result import STOPPED, Result, short
from invgd.solvers.stopping import Ending

Callback = Callable[[Result], Any]


class Interrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` of a solve.

    Attributes:
        result: The best `Result` so far. Pass its `x` and `beta` back to go on from there.
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result


class Stopped(BaseException):
    """By the callback or the budget. A user's operator or solver must not catch it by mistake."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


def checked_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")


class Monitor:
    """Called with a run after each of its steps. It tells results in the terms of `given`.

    Attributes:
        problem: The one that is solved, whose products are counted. It may be restated.
        start: The flat model until a step is taken.
        best: A run that is better than the latest, if any is known.
    """

    def __init__(
        self, given: Problem, callback: Callback | None, budget: tuple[Any, Any] = (None, None)
    ) -> None:
        """`budget` is the most products and seconds."""
        checked_callback(callback)
        self._given, self._callback, self._budget = given, callback, budget
        self.problem, self._products = counted(given)
        self._origin, self._rows = np.array([0, time.perf_counter()]), list[dict[str, Any]]()
        self.start: Any = None
        self.best: Run | None = None
        self.latest: Run | None = None
        self._bar: Any = None

    @contextmanager
    def running(self, solver: Solver, progress: bool | str) -> Iterator[None]:
        with ExitStack() as stack:
            if progress:
                from tqdm.auto import tqdm

                name = solver.name if progress is True else progress
                total = None if solver.tol else solver.max_iter
                self._bar = stack.enter_context(
                    tqdm(desc=name, total=total, unit=" steps", leave=False)
                )
            stack.callback(before_product.reset, before_product.set(self._keep_to_budget))
            yield

    def __call__(self, run: Run) -> None:
        products, seconds = before = self._cost()
        self._rows.append(run.last | {"products": int(products), "seconds": seconds})
        if not run.objective.is_flow:
            self._rows[-1]["beta"] = self._beta(run.objective)
        if self._callback:
            token = before_product.set(lambda: None)  # What the callback spends does not count.
            is_over = self._callback(self._result_of(run, Ending("running")))
            before_product.reset(token)
            self._origin += self._cost() - before
            if is_over:
                self.best, self.latest = None, run
                raise Stopped(Ending(STOPPED))
        self.aside(run)

    def aside(self, run: Run) -> None:
        """For a step that is not the solver's own, and so not in the history."""
        self.latest = run
        if self._bar is not None:
            self._bar.set_postfix_str(f"beta={short(self._beta(run.objective))}", refresh=False)
            self._bar.update()
        self._keep_to_budget()

    def prefer(self, run: Run | None) -> None:
        self.best = run

    def so_far(self, ending: Ending) -> Result:
        return self._result_of(self.best or self.latest, ending)

    def result(
        self, x: NDArray, objective: Objective | None, ending: Ending, **more: Any
    ) -> Result:
        """For the flat model of this objective. The last step bears all that was spent since."""
        given, problem, rows = self._given, self.problem, self._rows
        products, seconds = self._cost()
        names = dict.fromkeys(["step", "misfit", "change", "objective", "products", "seconds"])
        names |= {name: None for row in rows[:1] + rows[-1:] for name in row}
        history = {name: np.array([row.get(name, 0) for row in rows]) for name in names}
        history["products"][-1:], history["seconds"][-1:] = products, seconds

        dtype = np.result_type(given.data.real, 1j if np.iscomplexobj(x) else 1.0)
        model: Any = x.astype(dtype, copy=False).reshape(problem.dims)
        if given.unknowns and problem.unknowns:
            x = given.unknowns.joined(problem.unknowns.split(x))
            x = x if given.bounds is None else x.clip(*given.bounds)  # The units have rounded it.
            model = given.unknowns.split(x.astype(dtype))
        sigma = more.pop("sigma", (objective or problem).sets.sigma)
        return Result(
            x=model,
            iterations=len(rows),
            converged=ending.converged,
            message=ending.message,
            beta=given.stated_beta(objective.betas) if objective and not given.is_flow else None,
            sigma=given.stated_sigma(sigma),
            history=history,
            products=int(products),
            **more,
        )

    def _result_of(self, run: Run | None, ending: Ending) -> Result:
        start = np.zeros(self.problem.dims).ravel() if self.start is None else self.start
        if run is None:
            return self.result(self.problem.lowered().clipped(start.copy()), None, ending)
        # A run on a sample of the data has a β, but no model of the whole.
        x = run.model() if run.objective.dims == self.problem.dims else start
        return self.result(x.copy(), run.objective, ending, optimality=run.optimality)

    def _beta(self, objective: Objective) -> Any:
        return (
            list(objective.betas) if self.problem.has_several_betas else (*objective.betas, 0.0)[0]
        )

    def _cost(self) -> Any:
        return np.array([self._products(), time.perf_counter()]) - self._origin

    def _keep_to_budget(self) -> None:
        if self._budget != (None, None):
            for name, spent, most in zip(
                ("products", "seconds"), self._cost(), self._budget, strict=True
            ):
                if most is not None and spent >= most:
                    raise Stopped(
                        Ending(f"reached max_{name}, so the best model so far is returned")
                    )
