"""How much memory this process may have: the machine's, less under a container, a job or ulimit."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import psutil

from invgd._kernels import threads

_LEAST = 32 << 20
# Address space that is reserved and hardly used: by the compiler, Dask and Zarr once they load, and
# by each thread for its stack and its heap. Measured on Linux.
_LATER_LIBRARIES, _EACH_THREAD = 550 << 20, 130 << 20
_IMPORTED_IF_UNKNOWN = 700 << 20


def allowance(workers: int | None) -> int:
    """In bytes, for a run on that many threads."""
    later = _LATER_LIBRARIES + _EACH_THREAD * (workers or threads.workers())
    free = [limit - _imported() for limit in _address_limits()]
    # Under a tight limit, threads share their heaps, and a small image starts none.
    usable = [max(size - later, size // 4, _LEAST) for size in free]
    return min([psutil.virtual_memory().total, *_group_limits(), *usable])


def _group_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of a container, and of each control group above the process, as Slurm and systemd set."""
    own = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        own += [line.split(":", 2)[2] for line in lines if line.split(":")[1] in ("", "memory")]
    for group in {above for path in own for above in Path(path, "x").parents}:
        for name in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((root / f"sys/fs/cgroup/{name}").read_text())


def _address_limits() -> Iterator[int]:
    """Those of `ulimit -v` and `ulimit -d`."""
    with suppress(ImportError):  # Windows has none.
        import resource

        limits = (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        )
        yield from (limit for limit in limits if limit != resource.RLIM_INFINITY)


@functools.cache
def _imported() -> int:
    """The address space that the recipes' libraries take. It grows with the machine's cores."""
    import_module("invgd.recipes")
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return _IMPORTED_IF_UNKNOWN
