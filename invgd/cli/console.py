"""Everything that the commands print: results on stdout, the rest on stderr."""

import json
import logging
import math
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_STAND_INS = str.maketrans({"σ": "sigma", "β": "beta", "→": "->", "×": "x"})
_DIRECTION_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


class Console:
    def __init__(self, *, quiet: bool, as_json: bool) -> None:
        self.quiet, self.as_json = quiet, as_json
        self.shows_progress = not quiet and sys.stderr.isatty()
        self.failures = 0
        self._warnings: list[str] = []

    def result(self, summary: str, record: dict[str, Any]) -> None:
        """The outcome for one file: a line for people, or a line of JSON."""
        if self.as_json:
            self._record(record)
        elif not self.quiet:
            _print(summary, sys.stdout)
        self._warnings = []

    def failure(self, error: Exception, source: str | None = None) -> None:
        if sys.flags.dev_mode:
            raise error
        message = _explain(error)
        if source and not message.startswith(f"{source}: "):
            message = f"{source}: {message}"
        self.failures += 1
        self.error(message)
        if self.as_json:
            self._record({"input": source, "error": message})
        self._warnings = []

    def error(self, message: str) -> None:
        _print(f"invgd: error: {message}", sys.stderr)

    def note(self, message: str) -> None:
        if not self.quiet:
            _print(f"invgd: {message}", sys.stderr)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Show the library's warnings, and its word that it is compiling, as plain lines."""
        logger, handler = logging.getLogger("invgd.compile"), _Notes(self)
        level = logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings():
                for category in (UserWarning, RuntimeWarning):
                    warnings.simplefilter("always", category)
                warnings.showwarning = self._warn
                yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    def _warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self._warnings:
            self._warnings.append(str(message))
            self.note(f"warning: {message}")

    def _record(self, record: dict[str, Any]) -> None:
        # JSON has no infinity, which is the PSNR of a perfect copy.
        finite = {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in record.items()
        }
        print(json.dumps(finite | {"warnings": self._warnings}), flush=True)


class _Notes(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        self.console.note(record.getMessage())


def plain(text: str) -> str:
    """Text in which no file name can break the line, move the cursor or reverse the writing."""
    return "".join(ascii(c)[1:-1] if _is_control(c) else c for c in text)


def _is_control(character: str) -> bool:
    return (
        unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(character) in _DIRECTION_CONTROLS
    )


def _print(line: str, stream: TextIO) -> None:
    line, encoding = plain(line), stream.encoding or "utf-8"
    try:
        line.encode(encoding)
    except UnicodeEncodeError:
        line = line.translate(_STAND_INS).encode(encoding, "backslashreplace").decode(encoding)
    if stream.isatty():
        from tqdm import tqdm

        tqdm.write(line, stream)  # Steps round a progress bar.
    else:
        print(line, file=stream, flush=True)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror[0].lower()}{error.strerror[1:]}"
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"not enough memory{detail}; denoise and deblur take less under a lower --memory"
    if isinstance(error, (ImportError, OSError, TypeError, ValueError)):
        return str(error)
    return f"unexpected {error!r}; `python -X dev -m invgd ...` shows where"
