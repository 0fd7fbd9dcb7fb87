"""Restoring a file tile by tile, into a Zarr store that is the output or is copied to it."""

import math
from argparse import Namespace
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import zarr
from numpy.typing import NDArray
from tqdm import tqdm

from invgd import io
from invgd._kernels import threads
from invgd.io import files
from invgd.io.atomic import writing
from invgd.io.formats import TIFF, ZARR, Format
from invgd.io.formats import zarr as stores
from invgd.io.kernels import StoredPsf
from invgd.io.windowed import Window, Windowed, as_dask, chunks_of, shape_of
from invgd.jobs import choices, memory, resume, tasks
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job, Listener, counted
from invgd.jobs.masks import open_mask
from invgd.jobs.pools import Pool, open_pool
from invgd.jobs.recipes import choose_recipe, frame_record
from invgd.tiles import restore_lazily
from invgd.tiles.tiling import Tiling

# A store that is copied to a TIFF file is read plane by plane, from the top.
_TIFF_CHUNK = {"Z": 1, "Y": 256}


def restore_in_tiles(
    job: Job,
    image: io.Image,
    dtype: np.dtype,
    stored: StoredPsf | None,
    psf: NDArray | None,
    args: Namespace,
    listener: Listener,
) -> tuple[list[dict[str, Any]], dict[str, int]]:
    """Write the output. Returns each frame's figures, and the counts of tiles.

    `psf` is the `stored` one, checked and at the image's voxel size.
    """
    format_ = files.output_format(job.output, image, dtype)
    _require_possible(image, dtype, format_, args)
    settings = resume.settings_of(job, image, stored and stored.kernel, args)
    if args.resume and (earlier := resume.finished_earlier(job.output, settings)):
        count = len(earlier["frames"]) * len(tasks.cores_of(Frames(image), earlier["tile"]))
        return _figures(earlier["frames"]), {"tiles": count, "resumed": count}
    files.require_room(job.output, format_, overwrite=args.force)
    workers = args.workers or threads.workers()
    with (
        dask.config.set(scheduler="threads", num_workers=workers),
        zarr.config.set({"async.concurrency": 2}),  # Each chunk being decoded takes memory.
        resume.recording(job.output, settings, args, listener) as record,
    ):
        if record.version == 1:
            args = Namespace(**vars(args) | {"noise": "white", "bounds": "none"})
            psf = stored and stored.kernel
        run = _Run(job, image, dtype, format_, psf, args, listener, record, workers)
        with open_pool(args.scheduler, workers, listener) as pool:
            restored = sum(run.restore(number, pool) for number in run.frame_numbers())
        run.publish()
    count = len(record.frames) * len(run.cores())
    return _figures(record.frames), {"tiles": count, "resumed": count - restored}


def _figures(frames: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [{name: value for name, value in frame.items() if name != "choices"} for frame in frames]


@dataclass
class _Run:
    job: Job
    image: io.Image
    dtype: np.dtype
    format_: Format
    psf: NDArray | None
    args: Namespace
    listener: Listener
    record: resume.Record
    workers: int

    def __post_init__(self) -> None:
        self.frames = Frames(self.image)
        self.labels = self.frames.labels()
        self.mask = open_mask(self.job, self.image, self.args)
        self.recipe = choose_recipe(self.args, self.frames, self.psf)
        self.array: Any = stores.reopen(self.record.store) if self.record.store.exists() else None

    def frame_numbers(self) -> Any:
        return counted(list(range(len(self.labels))), "frame", self.listener)

    def cores(self) -> list[Window]:
        return tasks.cores_of(self.frames, self.record.tile)

    def restore(self, number: int, pool: Pool) -> int:
        """Restore the tiles that a frame lacks, and count them."""
        lacking = None
        if self.array is not None and number < len(self.record.frames):
            lacking = list(filter(None, pool(self._target(number).lacks, self.cores())))
            if not lacking:
                return 0
        source, mask = tasks.open_frame(self.frames, number, self.image.pixels, self.mask)
        result = self._planned(number, as_dask(source), mask and as_dask(mask))
        self.record.tile = self.record.tile or self._tile(source, result._tiling)
        frame = {"frame": self.labels[number], **frame_record(result)}
        self.record.note(number, frame | {"choices": choices.choices_of(result._tiling.plan)})
        if self.array is None:
            self.array = self._create_store()

        total, lacking = len(self.cores()), lacking or self.cores()
        # Threads with no tile of their own help inside the others. A cluster's are all in use.
        share = 1 if self.args.scheduler else max(1, self.workers // len(lacking))
        tiling = replace(result._tiling, workers=share)
        restore = partial(tasks.restore_tile, tiling, source, mask, self._target(number))
        bar = {"unit": "tile", "leave": False, "disable": not self.listener.shows_progress}
        finished = tqdm(pool(restore, lacking), total=total, initial=total - len(lacking), **bar)
        return sum(1 for _ in finished)

    def _planned(self, number: int, image: Any, mask: Any) -> Any:
        """A frame's lazy result; for one that was begun, with what was chosen then."""
        if number >= len(self.record.frames):
            return self.recipe(image, mask=mask)
        frame, options = self.record.frames[number], {}
        if self.args.sigma is None:
            options["sigma"] = frame["sigma"]
        if isinstance(self.args.beta, str) and frame["beta"] is not None:
            options["beta"] = frame["beta"]
        if self.args.noise == "white" or "choices" not in frame:  # σ and β are all there is.
            return self.recipe(image, mask=mask, **options)
        result: Any = self.recipe(
            image, mask=mask, **options | choices.options_for(frame["choices"])
        )
        plan = choices.with_choices(result._tiling.plan, frame["choices"])
        return restore_lazily(plan, image, mask, None, False)

    def publish(self) -> None:
        output, overwrite = self.job.output, self.args.force
        if self.format_ is ZARR:
            stores.annotate(self.record.store, self.record.summary())
            stores.publish(self.record.store, output, overwrite=overwrite)
            return
        load = as_dask if self.format_ is TIFF else lambda pixels: pixels[()]
        alpha = None if self.image.alpha is None else load(self.image.alpha)
        restored = replace(self.image, pixels=load(self.array), alpha=alpha)
        files.save(output, restored, self.format_, overwrite=overwrite)

    def _target(self, number: int) -> tasks.Target:
        return tasks.Target(self.array, self.record.store, self.job.output, self.frames, number)

    def _tile(self, source: Windowed, tiling: Tiling) -> list[int]:
        """The shape of a tile, in the image's axes."""
        overlap, is_smooth = tiling.overlap, tiling.plan.is_smooth
        space, room = len(overlap), memory.budget(self.args)
        channels = math.prod(source.shape[space:])
        cost = channels * memory.bytes_per_value(
            self.image, self.args, in_tile=True, is_smooth=is_smooth
        )
        grid, chunks = source.shape[:space], source.chunks[:space]
        sides = memory.tile_sides(grid, overlap, chunks, cost * self.workers, room)
        return list(shape_of(self.frames.locate(0, [slice(0, side) for side in sides])))

    def _create_store(self) -> zarr.Array:
        if self.format_ is ZARR:
            like, chunks = files.prepared(self.image, ZARR), self.record.tile
        else:
            like = io.Image(self.image.pixels, self.image.axes)
            sides = zip(like.axes, self.record.tile, strict=True)
            chunks = [min(side, _TIFF_CHUNK.get(letter, side)) for letter, side in sides]
        with writing(self.job.output):
            return stores.create(self.record.store, like, self.dtype, chunks)


def _require_possible(image: io.Image, dtype: np.dtype, format_: Format, args: Namespace) -> None:
    pixels, room = image.pixels, memory.budget(args)
    if args.scheduler and not isinstance(pixels, Windowed):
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
