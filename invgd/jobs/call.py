"""What `invgd denoise` and `invgd deblur` do to a file, as one call."""

import logging
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from invgd.io.names import PathLike
from invgd.jobs.files import require_no_clash
from invgd.jobs.job import Job
from invgd.jobs.options import Options
from invgd.jobs.restore import restore, stored_psf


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
            `memory="4G"`, `resume=True`, `force=True` and so on. `psf` may also be an array, and
            `None` stands for `none`. Errors name the flags.

    Returns:
        What `--json` prints: `sigma`, `beta`, `noise`, `converged`, `frames` and more. Warnings are
        raised as Python's own.
    """
    known = {field.name for field in fields(Options)} - {"report"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"restore_file takes the commands' flags, got {', '.join(unknown)}")
    job, given = Job(os.fspath(source), Path(output)), Options(**options)
    reads = [name for name in (given.psf, given.mask, given.reference) if isinstance(name, str)]
    require_no_clash([job], reads, [given.save_psf] if given.save_psf else [])
    return restore(job, given, stored_psf(given), _Log(progress)).record


@dataclass
class _Log:
    shows_progress: bool

    def note(self, message: str) -> None:
        logging.getLogger("invgd").warning(message)
