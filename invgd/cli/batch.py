"""Many inputs: where each one's outputs go, and carrying on after a bad one."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from invgd import io
from invgd.cli.console import Console
from invgd.io import formats
from invgd.io.files import naming, output_format, require_room, save, unscaled
from invgd.io.names import result_name, split_variable
from invgd.jobs.frames import label_axes
from invgd.jobs.job import Job, counted


def plan(
    args: Namespace, *, reads: Iterable[str | None], writes: Iterable[str | None]
) -> list[Job]:
    """A job for each input. `reads` and `writes` are the companion files that flags name."""
    output, folder = Path(args.output), _is_folder(args)
    jobs = [
        Job(source, output / result_name(source) if folder else output)
        for source in dict.fromkeys(args.inputs)
    ]
    _require_no_clash(jobs, list(filter(None, reads)), list(filter(None, writes)))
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


def open_input(job: Job, args: Namespace) -> tuple[io.Image, np.dtype]:
    """The input and the output's type, once it is certain that the output can be written."""
    image = io.read(job.source, max_pixels=args.max_pixels)
    image, dtype = labelled(image, job, args)
    require_room(job.output, output_format(job.output, image, dtype), overwrite=args.force)
    return image, dtype


def write_output(job: Job, image: io.Image, pixels: NDArray, args: Namespace) -> None:
    """`pixels` have the output's type, and `image` is the input as `labelled` gives it."""
    format_ = output_format(job.output, image, pixels.dtype)
    save(job.output, replace(image, pixels=pixels), format_, overwrite=args.force)


def labelled(image: io.Image, job: Job, args: Namespace) -> tuple[io.Image, np.dtype]:
    """The image under the flags' axes, and the output's type."""
    with naming(job.source):
        image = label_axes(image, args.axes, args.channel_axis)
    dtype = image.pixels.dtype
    return (unscaled(image), np.result_type(dtype, np.float32)) if args.float else (image, dtype)


def _is_folder(args: Namespace) -> bool:
    output = Path(args.output)
    is_store = formats.by_extension(output) is formats.ZARR
    if not is_store and (output.is_dir() or args.output.endswith(("/", os.sep))):
        return True
    if len(args.inputs) > 1 and (output.exists() or formats.by_extension(output)):
        raise ValueError(f"{output}: with {len(args.inputs)} inputs, the output must be a folder")
    return len(args.inputs) > 1


def _require_no_clash(jobs: list[Job], reads: list[str], writes: list[str]) -> None:
    """Not even --force lets one file of a run replace another, but for an input's own result."""
    real = os.path.realpath
    inputs = {real(split_variable(job.source)[0]) for job in jobs}
    companions = {real(split_variable(job.path(name))[0]) for job in jobs for name in reads}
    written: set[str] = set()
    for job in jobs:
        for path in [job.output, *map(job.path, writes)]:
            is_main = path is job.output
            in_place = is_main and real(path) == real(split_variable(job.source)[0])
            if real(path) in written:
                cure = "give them different folders" if is_main else "rename one, or use {name}"
                raise ValueError(f"{path}: two outputs would have this name; {cure}")
            if real(path) in companions or (real(path) in inputs and not in_place):
                raise ValueError(f"{path}: this command reads that file, so it cannot write it")
            written.add(real(path))
