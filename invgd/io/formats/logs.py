"""Quietening libraries that remark on a file through `logging`."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def silenced(name: str) -> Iterator[None]:
    """Drop this thread's warnings to the logger `name`."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread or record.levelno < logging.WARNING

    logging.getLogger(name).addFilter(passes)
    try:
        yield
    finally:
        logging.getLogger(name).removeFilter(passes)
