"""Compiling on a second core. Numba uses one in each process, but processes share its cache."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import event

from invgd._kernels.threads import workers


class _StartsHelper(event.Listener):
    def __init__(self, command: list[str]) -> None:
        self._command = command if workers() > 1 else []
        self.process: subprocess.Popen | None = None

    def on_start(self, event: Any) -> None:
        command, self._command = self._command, []
        if command:
            with suppress(OSError):  # It would only have saved time.
                quiet = subprocess.DEVNULL
                self.process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def compiling_ahead(statement: str) -> Iterator[None]:
    """If the block has to compile, another process runs `statement` for the kernels to come."""
    # -P keeps a file in the working folder from standing in for a package.
    listener = _StartsHelper([sys.executable, "-P", "-c", statement])
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        if listener.process is not None:
            listener.process.kill()
            listener.process.wait()
