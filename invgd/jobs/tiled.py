"""Restoring a file tile by tile, into a Zarr store that is the output or is copied to it."""

import math
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import zarr
from numpy.typing import NDArray

from invgd import io
from invgd._kernels import threads
from invgd.io import files
from invgd.io.formats import TIFF, UNFINISHED, ZARR, Format
from invgd.io.kernels import StoredPsf
from invgd.io.windowed import Windowed, chunks_of
from invgd.jobs import memory, resume, tasks
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job, Listener
from invgd.jobs.options import Options
from invgd.jobs.pools import open_pool
from invgd.jobs.recipes import BLANK_FRAME
from invgd.jobs.run import Run


def restore_in_tiles(
    job: Job,
    image: io.Image,
    dtype: np.dtype,
    stored: StoredPsf | None,
    psf: NDArray | None,
    options: Options,
    listener: Listener,
) -> tuple[list[dict[str, Any]], dict[str, int]]:
    """Write the output. Returns each frame's figures, and the counts of tiles.

    `psf` is the `stored` one, checked and at the image's voxel size.
    """
    format_ = files.output_format(job.output, image, dtype)
    _require_possible(image, dtype, format_, options)
    settings = resume.settings_of(job, image, stored and stored.kernel, options)
    workers = options.workers or threads.workers()

    def start(record: resume.Record) -> Run:
        flags, kernel = options, psf
        if record.version == 1:
            flags = replace(options, noise="white", bounds="auto" if psf is None else None)
            kernel = stored and stored.kernel
        return Run(job, image, dtype, format_, kernel, flags, listener, workers, record)

    with (
        dask.config.set(scheduler="threads", num_workers=workers),
        zarr.config.set({"async.concurrency": 2}),  # Each chunk being decoded takes memory.
    ):
        finished = resume.Record.of_finished(job.output, settings) if options.resume else None
        if finished and (finished.knows_input or start(finished).has_this_input()):
            return _outcome(finished, image, restored=0)
        files.require_room(job.output, format_, overwrite=options.force)
        with resume.recording(job.output, settings, options, listener) as record:
            run = start(record)
            if not (record.knows_input or run.has_this_input()):
                raise ValueError(
                    f"{job.output}{UNFINISHED} was begun with another input; "
                    f"repeat that, or {resume.START_AGAIN}"
                )
            with open_pool(options.scheduler, workers, listener) as pool:
                restored = sum(run.restore(number, pool) for number in run.frame_numbers())
            run.publish()
    return _outcome(record, image, restored)


def _outcome(
    record: resume.Record, image: io.Image, restored: int
) -> tuple[list[dict[str, Any]], dict[str, int]]:
    frames = [{k: v for k, v in frame.items() if k != "choices"} for frame in record.frames]
    with_data = sum(not BLANK_FRAME.items() <= frame.items() for frame in frames)
    count = with_data * len(tasks.cores_of(Frames(image), record.tile))
    return frames, {"tiles": count, "resumed": count - restored}


def _require_possible(image: io.Image, dtype: np.dtype, format_: Format, options: Options) -> None:
    pixels, room = image.pixels, memory.budget(options)
    if options.scheduler and not isinstance(pixels, Windowed):
        raise ValueError("--scheduler needs an input that can be read in parts: convert it to Zarr")
    if (chunk := math.prod(chunks_of(pixels)) * pixels.dtype.itemsize) > room:
        raise ValueError(
            f"it is stored in pieces that are too large: save it in smaller chunks or strips, "
            f"or give --memory {memory.text(chunk)}"
        )
    whole = 2 * math.prod(pixels.shape) * dtype.itemsize
    if format_ not in (ZARR, TIFF) and whole > room:
        raise ValueError(
            f"{format_.name} is written whole: write .zarr or .tif, or give --memory "
            f"{memory.text(whole)}"
        )
