"""Objects that stay on Dask workers, and are built again if their worker dies."""

import logging
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

_POLL = 0.5  # Seconds between looks at which workers are alive.
_PATIENCE = 30.0  # Seconds to wait for a worker, if there is none.
_MOST_LOSSES = 3


class Residents:
    """`build(source)` for each source, spread evenly over the workers.

    Each is pinned to its worker, since Dask would otherwise move it to whichever is idle.
    """

    def __init__(self, build: Callable[[Any], Any], sources: Sequence[Any], client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise ImportError("Distributed needs Dask: pip install 'invgd[dask]'") from None
        self._client = distributed.default_client() if client is None else client
        if not isinstance(self._client, distributed.Client):
            raise TypeError(f"client must be a dask.distributed.Client, got {client!r}")
        self._build, self._sources = build, list(sources)
        self._homes: dict[int, str] = {}
        self._futures: dict[int, Any] = {}
        self._settle()

    def map(
        self, function: Callable[..., Any], shared: tuple = (), each: Sequence[Any] | None = None
    ) -> list[Any]:
        """function(resident, *shared, its entry of `each`) for all of them, in their order."""
        losses: Counter[int] = Counter()
        while True:
            calls = [
                self._client.submit(
                    _call,
                    function,
                    self._futures[number],
                    _Parcel((*shared, *(() if each is None else [each[number]]))),
                    workers=[self._homes[number]],
                    key=f"invgd-product-{uuid.uuid4().hex}",
                )
                for number in range(len(self._sources))
            ]
            if self._have_finished(calls):
                return self._client.gather(calls)
            self._client.cancel(calls)
            alive = self._client.nthreads()
            for number in (n for n, home in self._homes.items() if home not in alive):
                losses[number] += 1
                news = f"the worker at {self._homes[number]} died while it held block {number}"
                if losses[number] >= _MOST_LOSSES:
                    raise RuntimeError(
                        f"{news}, as did {_MOST_LOSSES - 1} before it: a block there crashes, or "
                        f"needs more memory than a worker has"
                    )
                logging.getLogger("invgd").warning("%s, which is built again", news)
            self._settle()

    def _have_finished(self, calls: list[Any]) -> bool:
        """`False` as soon as a worker that holds a resident is gone."""
        import distributed

        while True:
            try:
                distributed.wait(calls, timeout=_POLL)
                if all(call.status == "finished" for call in calls):
                    return True
                is_over = True
            except TimeoutError:
                is_over = False
            if not set(self._homes.values()) <= self._client.nthreads().keys():
                return False
            if is_over:
                return True

    def _settle(self) -> None:
        """Give each resident that has no living worker the one that holds the fewest."""
        deadline = time.monotonic() + _PATIENCE
        while not (alive := self._client.nthreads()):
            if time.monotonic() > deadline:
                lost = ", ".join(sorted(set(self._homes.values())))
                raise RuntimeError("the cluster has no workers" + f": {lost} died" * bool(lost))
            time.sleep(_POLL)
        for number, source in enumerate(self._sources):
            if self._homes.get(number) not in alive:
                loads = Counter(self._homes.values())
                self._homes[number] = home = min(sorted(alive), key=lambda name: loads[name])
                if _is_delayed_on_futures(source):  # Only the scheduler can fetch those.
                    source = self._client.compute(source, workers=[home], allow_other_workers=True)
                self._futures[number] = self._client.submit(
                    _built,
                    self._build,
                    source if hasattr(source, "add_done_callback") else _Parcel(source),
                    workers=[home],
                    key=f"invgd-block-{uuid.uuid4().hex}",
                )


def _is_delayed_on_futures(source: Any) -> bool:
    from dask.delayed import Delayed

    graph = dict(source.dask) if isinstance(source, Delayed) else {}
    needed = (key for task in graph.values() for key in getattr(task, "dependencies", ()))
    is_held = any(hasattr(task, "add_done_callback") for task in graph.values())
    return is_held or any(key not in graph for key in needed)


class _Parcel:
    """Dask passes it on as it is, and does not look for tasks in it."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _built(build: Callable[[Any], Any], source: Any) -> Any:
    from dask.delayed import Delayed

    source = source.content if isinstance(source, _Parcel) else source
    return build(source.compute(scheduler="sync") if isinstance(source, Delayed) else source)


def _call(function: Callable[..., Any], resident: Any, arguments: _Parcel) -> Any:
    return function(resident, *arguments.content)
