"""Run a serial kernel over blocks of its range, on plain Python threads.

Numba's own threading layers abort when called from several threads at once or after a fork, so
kernels only release the GIL and this module spreads them out. The blocks depend on the size of the
work alone and their sums are added in order, so results do not depend on the number of threads.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import Any

from invgd import _checks as check

# Below this many values, waking a thread takes longer than the work.
_THREADED_WORK = 3 << 18
_BLOCK_WORK = 1 << 18
_MAX_BLOCKS = 64

_limit: ContextVar[int | None] = ContextVar("workers", default=None)
_calls = itertools.count()
_pool: ThreadPoolExecutor


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MAX_BLOCKS, thread_name_prefix="invgd")


_start_pool()
if hasattr(os, "register_at_fork"):  # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_start_pool)


def limit() -> int | None:
    """The caller's limit on threads, if there is one."""
    return _limit.get()


def workers() -> int:
    """Threads to use: the caller's limit, else `INVGD_WORKERS`, else every available core."""
    if most := limit():
        return most
    if setting := os.environ.get("INVGD_WORKERS", "").strip():
        return check.integer("INVGD_WORKERS", int(setting) if setting.isdecimal() else setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def limited_to(count: int | None) -> Iterator[None]:
    """Use at most `count` threads for this thread's calls; `None` keeps the present limit."""
    token = _limit.set(_limit.get() if count is None else check.integer("workers", count))
    try:
        yield
    finally:
        _limit.reset(token)


def run(
    kernel: Callable[..., Any],
    count: int,
    work: int,
    *args: Any,
    least: int = 1,
    apart: bool = False,
) -> Any:
    """The sum of `kernel(start, stop, *args)` over blocks that cover `range(count)`.

    `work` is about the number of values touched, and `least` the fewest items in a block. With
    `apart`, even blocks run before odd ones, for a kernel that writes just outside its own.
    """
    parts = min(work // _BLOCK_WORK, _MAX_BLOCKS, count // max(least, 1))
    parts = 1 << max(parts.bit_length() - 1, 0)  # A power of two shares out evenly.
    if work < _THREADED_WORK or parts < 2:
        return kernel(0, count, *args)
    edges = [count * part // parts for part in range(parts + 1)]
    sums: list[Any] = [None] * parts

    def run_block(part: int) -> None:
        sums[part] = kernel(edges[part], edges[part + 1], *args)

    for phase in (range(0, parts, 2), range(1, parts, 2)) if apart else (range(parts),):
        # Each pass starts where the last one ended, on data that is still in the cache.
        _share(run_block, phase[::-1] if next(_calls) % 2 else phase)
    return None if sums[0] is None else sum(sums)


def side_by_side(*calls: Callable[[], Any]) -> list[Any]:
    """The results of calls that share nothing, each in this thread's context."""
    results: list[Any] = [None] * len(calls)
    contexts = [copy_context() for _ in calls]

    def call(number: int) -> None:
        results[number] = contexts[number].run(calls[number])

    _share(call, range(len(calls))[::-1])
    return results


def _share(task: Callable[[int], None], items: Sequence[int]) -> None:
    queue = list(items)

    def drain() -> None:
        while True:
            try:
                item = queue.pop()
            except IndexError:
                return
            task(item)

    helpers = []
    with suppress(RuntimeError):  # No new threads at interpreter exit: work alone.
        for _ in range(min(workers(), len(queue)) - 1):
            helpers.append(_pool.submit(drain))
    try:
        drain()
    finally:
        queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
