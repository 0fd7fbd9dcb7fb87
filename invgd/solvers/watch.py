"""A user's callback and a progress bar, as one watcher of the loop."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from invgd.solvers.result import Result, short
from invgd.solvers.run import Solver, Watch

Callback = Callable[[Result], Any]


def checked_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")


@contextmanager
def watching(
    callback: Callback | None,
    progress: bool | str,
    solver: Solver,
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
            return callback and result and callback(shown(result()))

        yield watch
