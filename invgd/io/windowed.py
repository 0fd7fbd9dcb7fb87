"""Pixels that stay on disk and are read a window at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Window = tuple[slice, ...]

# Dask keeps a task for each chunk, and reads a whole one for a small sample.
_MOST_CHUNKS, _LEAST_CHUNK_BYTES = 20_000, 1 << 20


class Windowed:
    """An array that is read by slicing it, from any thread. It pickles without its pixels.

    `read` gets a slice with both ends for every axis. `chunks` is the shape of the pieces that
    must be decoded whole.
    """

    reads_any_window = True

    def __init__(
        self,
        read: Callable[[Window], Any],
        shape: tuple[int, ...],
        dtype: Any,
        chunks: tuple[int, ...] | None = None,
    ) -> None:
        self._read, self.shape, self.ndim = read, shape, len(shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.chunks = chunks or (1,) * len(shape)

    @classmethod
    def of_bytes(
        cls,
        path: Path,
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
        order: Literal["C", "F"] = "C",
    ) -> "Windowed":
        """An uncompressed array inside a file."""
        return cls(partial(_read_bytes, path, offset, shape, dtype, order), shape, dtype)

    def __getitem__(self, window: Window) -> NDArray:
        parts = (*window, *[slice(None)] * (self.ndim - len(window)))
        window = tuple(slice(*p.indices(n)[:2]) for p, n in zip(parts, self.shape, strict=True))
        return np.asarray(self._read(window), self.dtype).reshape(shape_of(window))


def as_dask(pixels: Any) -> Any:
    """A Dask array over `Windowed` pixels or a Zarr array."""
    import dask.array as da

    if not isinstance(pixels, Windowed):
        pixels = Windowed(pixels.__getitem__, pixels.shape, pixels.dtype, chunks_of(pixels))
    shape, dtype = pixels.shape, pixels.dtype
    chunks = np.minimum(pixels.chunks, shape)
    values = max(_LEAST_CHUNK_BYTES // dtype.itemsize, math.prod(shape) // _MOST_CHUNKS)
    while chunks.prod() < values and (chunks < shape).any():
        shortest = np.argmin(np.where(chunks < shape, chunks, np.inf))
        chunks[shortest] = min(2 * chunks[shortest], shape[shortest])
    meta = np.empty((0,) * len(shape), dtype)
    return da.from_array(pixels, tuple(chunks.tolist()), name=False, fancy=False, meta=meta)


def chunks_of(pixels: Any) -> tuple[int, ...]:
    return getattr(pixels, "chunks", (1,) * pixels.ndim)


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def files_of(path: Path) -> Iterator[Path]:
    """The file itself, or all in a folder."""
    return filter(Path.is_file, path.rglob("*") if path.is_dir() else [path])


def _read_bytes(
    path: Path,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    order: Literal["C", "F"],
    window: Window,
) -> NDArray:
    if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError("the file is truncated")
    # A new mapping each time: the pages of one that lasted would count as our memory.
    return np.array(np.memmap(path, dtype, "r", offset, shape, order)[window])
