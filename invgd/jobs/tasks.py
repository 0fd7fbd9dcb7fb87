"""What a thread or a cluster's worker does with one tile. All of it pickles, without pixels."""

import errno
import itertools
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from invgd.io.arrangement import moved, reordered
from invgd.io.atomic import writing
from invgd.io.files import quantise
from invgd.io.windowed import Window, Windowed, chunks_of, shape_of
from invgd.jobs.frames import Frames, precise
from invgd.jobs.masks import require_known
from invgd.tiles.tiling import Tiling


@dataclass(frozen=True)
class Target:
    """One frame of the store at `path`, which is to become `output`."""

    array: zarr.Array
    path: Path
    output: Path
    frames: Frames
    number: int
    #: The image's axes and the store's. OME-Zarr prescribes an order of its own.
    axes: tuple[str, str]
    gaps: Windowed | None

    def write(self, core: Window, pixels: NDArray) -> None:
        place = self.frames.locate(self.number, core)
        block = np.empty(shape_of(place), self.array.dtype)
        self.frames.split(block)[0][...] = quantise(pixels, block.dtype)
        if self.gaps:
            block[self.gaps[place]] = np.nan
        with writing(self.output):
            if not self.path.is_dir():
                raise FileNotFoundError(errno.ENOENT, "a worker cannot see its folder")
            self.array[self._in_store(core)] = moved(block, *self.axes)

    def read(self, core: Window) -> NDArray | None:
        """The tile as its frame has it, if it is whole on disk."""
        if not self.file_of(core).is_file():
            return None
        try:
            block = np.asarray(self.array[self._in_store(core)])
        except (RuntimeError, ValueError):
            return None
        return self.frames.split(moved(block, *self.axes[::-1]))[0]

    def lacks(self, core: Window) -> Window | None:
        """The tile, unless it is whole on disk."""
        if self.read(core) is not None:
            return None
        self.file_of(core).unlink(missing_ok=True)  # Zarr would read it, to write a part of it.
        return core

    def file_of(self, core: Window) -> Path:
        sides = zip(self._in_store(core), self.array.chunks, strict=True)
        index = tuple(part.start // side for part, side in sides)
        return self.path / self.array.path / self.array.metadata.encode_chunk_key(index)

    def _in_store(self, core: Window) -> Window:
        return tuple(reordered(self.frames.locate(self.number, core), *self.axes, slice(0, 1)))


def restore_tile(
    tiling: Tiling, source: Windowed, mask: Windowed | None, target: Target, core: Window
) -> None:
    target.write(core, restored(tiling, source, mask, core))


def restored(tiling: Tiling, source: Windowed, mask: Windowed | None, core: Window) -> NDArray:
    spans = [tiling.span(axis, part) for axis, part in enumerate(core)]
    valid = None if mask is None else tiling.read(mask, spans)
    return tiling.restore(spans, tiling.read(source, spans), valid)


def cores_of(frames: Frames, tile: list[int]) -> list[Window]:
    """The tiles of a frame, without their overlap."""
    sides = zip(frames.in_frame(frames.shape), frames.in_frame(tile), strict=True)
    lines = [[slice(at, min(at + step, n)) for at in range(0, n, step)] for n, step in sides]
    return list(itertools.product(*lines[: len(frames.space)]))


def open_frame(
    frames: Frames, number: int, pixels: Any, mask: Windowed | None
) -> tuple[Windowed, Windowed | None]:
    """One frame of the image and of its mask, as a recipe takes them."""

    def frame(array: Any, dtype: Any) -> Windowed:
        read = partial(_read, frames, number, array, mask is None)
        shape, chunks = frames.in_frame(frames.shape), frames.in_frame(chunks_of(array))
        return Windowed(read, shape, dtype, chunks)

    return frame(pixels, precise(np.empty(0, pixels.dtype)).dtype), mask and frame(mask, bool)


def _read(frames: Frames, number: int, array: Any, must_be_finite: bool, window: Window) -> NDArray:
    place = frames.locate(number, window)
    block = array[place]
    if must_be_finite:
        require_known(block, f"the part [{', '.join(f'{p.start}:{p.stop}' for p in place)}]")
    return frames.split(block)[0]
