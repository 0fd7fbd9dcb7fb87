"""A user's callback, a progress bar and the running cost, as one watcher of the loop."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from invgd.solvers.result import Result, short
from invgd.solvers.run import Solver, Watch

Callback = Callable[[Result], Any]


def checked_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")


@dataclass
class Meter:
    """The products and the seconds up to each step, without those that the callback took."""

    products: Callable[[], int]
    _origin: Any = field(default_factory=lambda: np.array([0, time.perf_counter()]))
    _steps: list[Any] = field(default_factory=list)

    def note_step(self) -> None:
        self._steps.append(self._now())

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self._now()
        yield
        self._origin += self._now() - before

    def with_cost(self, result: Result) -> Result:
        """The last step bears all that has been spent since."""
        now, count = self._now(), result.iterations
        rows = self._steps[: max(count - 1, 0)]
        products, seconds = np.reshape(rows + [now] * (count - len(rows)), (count, 2)).T
        history = result.history | {"products": products.astype(int), "seconds": seconds}
        return replace(result, history=history, products=int(now[0]))

    def _now(self) -> Any:
        return np.array([self.products(), time.perf_counter()]) - self._origin


@contextmanager
def watching(
    callback: Callback | None,
    progress: bool | str,
    solver: Solver,
    meter: Meter,
    shown: Callable[[Result], Result],
) -> Iterator[Watch]:
    """`shown` puts a result in the user's terms."""
    checked_callback(callback)
    with ExitStack() as stack:
        bar = None
        if progress:
            from tqdm.auto import tqdm

            total = None if solver.tol else solver.max_iter
            name = progress if isinstance(progress, str) else solver.name
            bar = stack.enter_context(tqdm(desc=name, total=total, unit=" steps", leave=False))

        def watch(beta: Any, result: Callable[[], Result] | None) -> Any:
            if bar is not None:
                bar.set_postfix_str(f"beta={short(beta)}" if beta else "", refresh=False)
                bar.update()
            if result is None:
                return False
            meter.note_step()
            if callback is None:
                return False
            with meter.paused():
                return callback(shown(result()))

        yield watch
