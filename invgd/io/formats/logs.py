"""Listening to libraries that report trouble through `logging` and carry on."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """Collect this thread's warnings to the logger `name`, instead of printing them."""
    messages: list[str] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        ours = threading.get_ident() == thread and record.levelno >= logging.WARNING
        if ours:
            messages.append(record.getMessage())
        return not ours

    logging.getLogger(name).addFilter(divert)
    try:
        yield messages
    finally:
        logging.getLogger(name).removeFilter(divert)
