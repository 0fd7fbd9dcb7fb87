"""What `invgd denoise` and `invgd deblur` do to a file, as one call."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from invgd import _checks as check
from invgd.io.names import PathLike
from invgd.jobs.files import require_no_clash
from invgd.jobs.job import Job
from invgd.jobs.options import Options
from invgd.jobs.restore import restore, stored_psf

_DEFAULTS = {field.name: field.default for field in fields(Options)}
# A flag, its value if one follows, and its name in the rest of the library.
_FLAG = re.compile(
    r"(?<!\S)--([a-z][a-z-]*)(?: (nan|[\dA-Z]\w*(?:[.,]\w+)*))?(?: \([^()]* in Python\))?"
)


def restore_file(
    source: PathLike, output: PathLike, *, progress: bool = False, **options: Any
) -> dict[str, Any]:
    """Denoise a file into another or, given `psf` or `blind`, deblur it.

    It is the commands' own code: frames are taken one by one, metadata are kept, an image beyond
    `memory` is restored in tiles, and a run to a Zarr store can be resumed.

    Args:
        source: The image's file.
        output: The file to write, whose extension sets the format.
        progress: Show progress bars.
        **options: The commands' flags but `--report`, with underscores: `psf="disk:3"`,
            `memory="4G"`, `resume=True`, `force=True` and so on. A value may be a number,
            NumPy's too, or the flag's own text. `psf` may also be an array, and `None` stands
            for `none`.

    Returns:
        What `--json` prints: `sigma`, `beta`, `noise`, `converged`, `frames` and more. Warnings are
        raised as Python's own.
    """
    if unknown := sorted(options.keys() - (_DEFAULTS.keys() - {"report"})):
        raise TypeError(f"restore_file takes the commands' flags, got {', '.join(unknown)}")
    with _naming_keywords():
        job, given = Job(os.fspath(source), Path(output)), Options(**options)
        reads = [name for name in (given.psf, given.mask, given.reference) if isinstance(name, str)]
        require_no_clash([job], reads, [given.save_psf] if given.save_psf else [])
        return restore(job, given, stored_psf(given), _Log(progress)).record


@contextmanager
def _naming_keywords() -> Iterator[None]:
    """The code that the commands share speaks of flags, in its errors and its warnings."""
    before = check.rewording.set(_with_keywords)
    try:
        yield
    except (ImportError, OSError, TypeError, ValueError) as error:
        error.args = tuple(_with_keywords(a) if isinstance(a, str) else a for a in error.args)
        for name in ("strerror", "msg"):  # OSError and ImportError print these.
            if text := getattr(error, name, None):
                setattr(error, name, _with_keywords(text))
        raise
    finally:
        check.rewording.reset(before)


def _with_keywords(message: str) -> str:
    def keyword(flag: re.Match[str]) -> str:
        name, value = flag[1].replace("-", "_"), flag[2]
        if name not in _DEFAULTS:
            return flag[0]
        return f'{name}="{value}"' if value else name + "=True" * (_DEFAULTS[name] is False)

    return _FLAG.sub(keyword, message)


@dataclass
class _Log:
    shows_progress: bool

    def note(self, message: str) -> None:
        logging.getLogger("invgd").warning(_with_keywords(message))
