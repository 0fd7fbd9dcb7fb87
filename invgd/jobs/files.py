"""A job's input and output files."""

import os
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd import io
from invgd.io.files import naming, output_format, require_room, save, unscaled
from invgd.io.names import split_variable
from invgd.jobs.frames import label_axes
from invgd.jobs.job import Job
from invgd.jobs.options import Options


def open_input(job: Job, options: Options) -> tuple[io.Image, np.dtype]:
    """The input and the output's type, once it is certain that the output can be written."""
    image = io.read(job.source, max_pixels=options.max_pixels)
    image, dtype = labelled(image, job, options)
    require_room(job.output, output_format(job.output, image, dtype), overwrite=options.force)
    return image, dtype


def write_output(job: Job, image: io.Image, pixels: NDArray, options: Options) -> None:
    """`pixels` have the output's type, and `image` is the input as `labelled` gives it."""
    format_ = output_format(job.output, image, pixels.dtype)
    save(job.output, replace(image, pixels=pixels), format_, overwrite=options.force)


def labelled(image: io.Image, job: Job, options: Options) -> tuple[io.Image, np.dtype]:
    """The image under the flags' axes, and the output's type."""
    with naming(job.source):
        image = label_axes(image, options.axes, options.channel_axis)
    dtype = image.pixels.dtype
    return (unscaled(image), np.result_type(dtype, np.float32)) if options.float else (image, dtype)


def require_no_clash(jobs: list[Job], reads: list[str], writes: list[str]) -> None:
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
