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

    def write(self, core: Window, pixels: NDArray) -> None:
        place = self.frames.locate(self.number, core)
        block = np.empty(shape_of(place), self.array.dtype)
        self.frames.split(block)[0][...] = quantise(pixels, block.dtype)
        with writing(self.output):
            if not self.path.is_dir():
                raise FileNotFoundError(errno.ENOENT, "a worker cannot see its folder")
            self.array[place] = block

    def lacks(self, core: Window) -> Window | None:
        """The tile, unless it is whole on disk."""
        place = self.frames.locate(self.number, core)
        index = tuple(p.start // side for p, side in zip(place, self.array.chunks, strict=True))
        chunk = self.path / self.array.path / self.array.metadata.encode_chunk_key(index)
        if not chunk.is_file():
            return core
        try:
            self.array[place]
        except (RuntimeError, ValueError):
            chunk.unlink()
            return core
        return None


def restore_tile(
    tiling: Tiling, source: Windowed, mask: Windowed | None, target: Target, core: Window
) -> None:
    spans = [tiling.span(axis, part) for axis, part in enumerate(core)]
    valid = None if mask is None else tiling.read(mask, spans)
    target.write(core, tiling.restore(spans, tiling.read(source, spans), valid))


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
