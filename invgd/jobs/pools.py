"""Where tiles are restored: on this machine's threads, or on a Dask cluster."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from operator import call
from queue import Empty, SimpleQueue
from typing import Any

from invgd.io.extra import require_extra
from invgd.jobs.job import Listener

#: Calls a function on each item, and yields the results as they come.
Pool = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]

_SECONDS_TO_CONNECT, _SECONDS_BETWEEN_LOOKS = 10, 2


def open_pool(
    address: str | None, threads: int, listener: Listener
) -> AbstractContextManager[Pool]:
    return _threads(threads) if address is None else _cluster(address, listener)


@contextmanager
def _threads(count: int) -> Iterator[Pool]:
    executor = ThreadPoolExecutor(count)
    try:
        yield executor.map
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str, listener: Listener) -> Iterator[Pool]:
    require_extra("--scheduler", "distributed")
    from distributed import Client

    with _silenced("distributed"), _silenced("distributed.client"):
        try:
            client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, TypeError, ValueError) as error:
            raise OSError(f"--scheduler: no Dask scheduler answers at {address}") from error
        with client:
            yield partial(_map_on, client, _WorkerWatch(client, address, listener))


class _WorkerWatch:
    """Says so, once each time, when a cluster has no worker. Its tiles would wait in silence."""

    def __init__(self, client: Any, address: str, listener: Listener) -> None:
        self._client, self._listener = client, listener
        self._message = f"waiting for a worker; start one with `dask worker {address}`"
        self._has_workers: bool | None = None
        self.look()

    def look(self) -> None:
        had_workers, self._has_workers = self._has_workers, bool(self._client.nthreads())
        if not self._has_workers and had_workers is not False:
            self._listener.note("the last worker has gone; " * bool(had_workers) + self._message)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    """Dask logs a traceback for each error that it also raises."""
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


def _map_on(
    client: Any, watch: _WorkerWatch, function: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[Any]:
    from distributed import KilledWorker

    # As a task's result, it goes to each worker once, and is made again if that worker dies.
    shared = client.submit(copy.copy, function, pure=False)
    futures = client.map(call, [shared] * len(items), items, key="invgd-tile", pure=False)
    done: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    try:
        for _ in futures:
            yield _next_of(done, watch).result()
    except KilledWorker as error:
        raise OSError("a tile has killed several workers; try a lower --memory") from error
    except CancelledError as error:
        raise OSError("the connection to the scheduler was lost") from error


def _next_of(done: SimpleQueue[Any], watch: _WorkerWatch) -> Any:
    while True:
        with suppress(Empty):
            return done.get(timeout=_SECONDS_BETWEEN_LOOKS)
        # If the scheduler has gone too, the client cancels the tiles, and they tell of it.
        with suppress(AttributeError, OSError, RuntimeError):
            watch.look()
