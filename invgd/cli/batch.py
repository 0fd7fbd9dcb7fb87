"""Many inputs: where each one's outputs go, and carrying on after a bad one."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path

from invgd.cli.console import Console
from invgd.io import formats
from invgd.io.names import expanded, result_name
from invgd.jobs.files import require_no_clash
from invgd.jobs.job import Job, counted


def plan(
    args: Namespace, *, reads: Iterable[str | None], writes: Iterable[str | None]
) -> list[Job]:
    """A job for each input. `reads` and `writes` are the companion files that flags name."""
    sources = [source for name in args.inputs for source in expanded(name)]
    output, folder = Path(args.output), _is_folder(args.output, len(sources))
    jobs = [
        Job(source, output / result_name(source) if folder else output)
        for source in dict.fromkeys(sources)
    ]
    require_no_clash(jobs, list(filter(None, reads)), list(filter(None, writes)))
    if folder:
        output.mkdir(parents=True, exist_ok=True)
    return jobs


def run_all(jobs: list[Job], process: Callable[[Job], None], console: Console) -> None:
    for job in counted(jobs, "file", console):
        try:
            process(job)
        except BrokenPipeError:
            raise
        except Exception as error:
            console.failure(error, job.source)
    if console.failures and len(jobs) > 1:
        console.note(f"{console.failures} of {len(jobs)} files failed")


def _is_folder(name: str, inputs: int) -> bool:
    output = Path(name)
    is_store = formats.by_extension(output) is formats.ZARR
    if not is_store and (output.is_dir() or name.endswith(("/", os.sep))):
        return True
    if inputs > 1 and (output.exists() or formats.by_extension(output)):
        raise ValueError(f"{output}: with {inputs} inputs, the output must be a folder")
    return inputs > 1
