"""The `invgd` command.

Only the standard library loads until the arguments are known, so that `--help` answers at once.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from invgd.cli.arguments import build_parser
from invgd.cli.console import Console

__all__ = ["main"]

_MODULES = {"denoise": "restore", "deblur": "restore", "psf": "kernel"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 on success, 1 if any file failed, 2 for a mistake in the flags."""
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    console = Console(quiet=args.quiet, as_json=args.json)
    try:
        with _signals_interrupt(), console.listening():
            command = import_module(f"invgd.cli.{_MODULES.get(args.command, args.command)}")
            command.run(args, console)
    except KeyboardInterrupt as interrupt:
        console.error("interrupted")
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)
    except BrokenPipeError:
        # Whoever read the output has gone. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        console.failure(error)
    return 1 if console.failures else 0


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Let `kill` unwind as Ctrl-C does, so that an unfinished file is removed."""

    def interrupt(number: int, _frame: object) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
