"""One run in tiles: planning each frame, restoring the tiles that it lacks, and the store."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from invgd import io
from invgd._checks import shape_text
from invgd.io import files
from invgd.io.arrangement import reordered
from invgd.io.atomic import writing
from invgd.io.formats import TIFF, ZARR, Format
from invgd.io.formats.zarr import writer as stores
from invgd.io.windowed import Window, Windowed, as_dask, shape_of
from invgd.jobs import agreement, choices, memory, resume, tasks
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job, Listener, counted
from invgd.jobs.masks import open_masks
from invgd.jobs.options import Options
from invgd.jobs.pools import Pool
from invgd.jobs.recipes import BLANK_FRAME, choose_recipe, frame_record
from invgd.tiles.lazy import restore_lazily
from invgd.tiles.tiling import Tiling

# A store that is copied to a TIFF file is read plane by plane, from the top.
_TIFF_CHUNK = {"Z": 1, "Y": 256}


@dataclass
class Run:
    job: Job
    image: io.Image
    dtype: np.dtype
    format_: Format
    psf: NDArray | None
    options: Options
    listener: Listener
    workers: int
    record: resume.Record

    def __post_init__(self) -> None:
        self.array: Any = None
        self.store_axes = self.image.axes
        if self.record.store.exists():
            self._open_store()
        self.frames = Frames(self.image)
        self.labels = self.frames.labels()
        self.masks = open_masks(self.job, self.image, self.options)
        self.recipe = choose_recipe(self.options, self.frames, self.psf)

    def frame_numbers(self) -> Any:
        return counted(list(range(len(self.labels))), "frame", self.listener)

    def cores(self) -> list[Window]:
        return tasks.cores_of(self.frames, self.record.tile)

    def restore(self, number: int, pool: Pool) -> int:
        """Restore the tiles that a frame lacks, and count them."""
        if number in self.masks.blank:  # The store is NaN wherever nothing is written.
            self.record.note(number, {"frame": self.labels[number], **BLANK_FRAME})
            return 0
        lacking = None
        if self.array is not None and number < len(self.record.frames):
            lacking = list(filter(None, pool(self._target(number).lacks, self.cores())))
            if not lacking:
                return 0
        source, mask = self._frame(number)
        result = self._planned(number, as_dask(source), mask and as_dask(mask))
        self.record.tile = self.record.tile or self._tile(source, result.tiling)
        frame = {"frame": self.labels[number], **frame_record(result)}
        self.record.note(number, frame | {"choices": choices.choices_of(result.tiling.plan)})
        if self.array is None:
            self._create_store()

        total, lacking = len(self.cores()), lacking or self.cores()
        # Threads with no tile of their own help inside the others. A cluster's are all in use.
        share = 1 if self.options.scheduler else max(1, self.workers // len(lacking))
        tiling = replace(result.tiling, workers=share)
        restore = partial(tasks.restore_tile, tiling, source, mask, self._target(number))
        bar = {"unit": "tile", "leave": False, "disable": not self.listener.shows_progress}
        finished = tqdm(pool(restore, lacking), total=total, initial=total - len(lacking), **bar)
        return sum(1 for _ in finished)

    def has_this_input(self) -> bool:
        """For a record with no digest of its input: whether this one gives the tiles on disk."""
        if self.array is None:
            return True
        source, mask = self._frame(0)
        tiling = self._planned(0, as_dask(source), mask and as_dask(mask)).tiling
        return agreement.gives_the_tiles(tiling, source, mask, self._target(0), self.cores())

    def _frame(self, number: int) -> tuple[Windowed, Windowed | None]:
        return tasks.open_frame(self.frames, number, self.image.pixels, self.masks.valid)

    def _planned(self, number: int, image: Any, mask: Any) -> Any:
        """A frame's lazy result; for one that was begun, with what was chosen then."""
        if number >= len(self.record.frames):
            return self.recipe(image, mask=mask)
        frame, options = self.record.frames[number], {}
        if self.options.sigma is None:
            options["sigma"] = frame["sigma"]
        if isinstance(self.options.beta, str) and frame["beta"] is not None:
            options["beta"] = frame["beta"]
        if "choices" not in frame:  # In version 1, σ and β are all there is.
            return self.recipe(image, mask=mask, **options)
        chosen = choices.options_for(frame["choices"])
        if self.options.noise == "white":  # That word also keeps the recipe from adapting.
            del chosen["noise"], chosen["sigma"]
        result: Any = self.recipe(image, mask=mask, **options | chosen)
        plan = choices.with_choices(result.tiling.plan, frame["choices"])
        return restore_lazily(plan, image, mask, None, False)

    def publish(self) -> None:
        output, overwrite = self.job.output, self.options.force
        if self.format_ is ZARR:
            stores.annotate(self.record.store, self.record.summary())
            stores.publish(self.record.store, output, overwrite=overwrite)
            return
        load = as_dask if self.format_ is TIFF else lambda pixels: pixels[()]
        alpha = None if self.image.alpha is None else load(self.image.alpha)
        restored = replace(self.image, pixels=load(self.array), alpha=alpha)
        files.save(output, restored, self.format_, overwrite=overwrite)

    def _target(self, number: int) -> tasks.Target:
        store, axes = self.record.store, (self.image.axes, self.store_axes)
        return tasks.Target(
            self.array, store, self.job.output, self.frames, number, axes, self.masks.gaps
        )

    def _tile(self, source: Windowed, tiling: Tiling) -> list[int]:
        """The shape of a tile, in the image's axes."""
        overlap, is_smooth = tiling.overlap, tiling.plan.is_smooth
        space, room = len(overlap), memory.budget(self.options)
        channels = math.prod(source.shape[space:])
        cost = channels * memory.bytes_per_value(
            self.image, self.options, in_tile=True, is_smooth=is_smooth
        )
        grid, chunks = source.shape[:space], source.chunks[:space]
        sides = memory.tile_sides(grid, overlap, chunks, cost * self.workers, room)
        return list(shape_of(self.frames.locate(0, [slice(0, side) for side in sides])))

    def _create_store(self) -> None:
        if self.format_ is ZARR:
            like = files.prepared(self.job.output, self.image, ZARR)
            chunks = reordered(self.record.tile, self.image.axes, like.axes, 1)
        else:
            like = io.Image(self.image.pixels, self.image.axes)
            sides = zip(like.axes, self.record.tile, strict=True)
            chunks = [min(side, _TIFF_CHUNK.get(letter, side)) for letter, side in sides]
        fill = np.nan if self.masks.blank else 0
        with writing(self.job.output):
            self.array = stores.create(self.record.store, like, self.dtype, chunks, fill)
        self.store_axes = like.axes

    def _open_store(self) -> None:
        """And take the image as it was read then: a later release may find more in its file."""
        self.array, noted = stores.reopen(self.record.store), stores.annotation(self.record.store)
        axes = self.image.axes
        self.store_axes = noted.get("axes", axes)
        if list(self.array.shape) != reordered(self.image.pixels.shape, axes, self.store_axes, 1):
            raise ValueError(
                f"the run to {self.job.output} was begun when the input was read in another "
                f"shape, {shape_text(self.array.shape)}; {resume.START_AGAIN}"
            )
        if self.store_axes == axes and "spacing" in noted:
            self.image = replace(self.image, spacing=noted["spacing"] and tuple(noted["spacing"]))
