"""Pixels that stay on disk and are read a window at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray

Window = tuple[slice, ...]

# Dask keeps a task for each chunk, and reads a whole one for a small sample.
_MOST_CHUNKS, _LEAST_CHUNK_BYTES = 20_000, 1 << 20
# A mapping counts against `ulimit -v` in full, however little of it is touched.
_MOST_MAPPED_BYTES = 1 << 24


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
        _require_size(path, offset + math.prod(shape) * dtype.itemsize)
        return cls(partial(_read_bytes, path, offset, shape, dtype, order), shape, dtype)

    def __getitem__(self, window: Window) -> NDArray:
        parts = (*window, *[slice(None)] * (self.ndim - len(window)))
        window = tuple(slice(*p.indices(n)[:2]) for p, n in zip(parts, self.shape, strict=True))
        return np.asarray(self._read(window), self.dtype).reshape(shape_of(window))


def mapped(pixels: Windowed, function: Callable[[NDArray], NDArray]) -> Windowed:
    """The pixels with a function applied to each as it is read."""
    dtype = function(np.empty(0, pixels.dtype)).dtype
    return Windowed(partial(_read_mapped, pixels, function), pixels.shape, dtype, pixels.chunks)


def slabs(shape: tuple[int, ...], values: int = 1 << 22) -> Iterator[Window]:
    """Windows of about that many values at most, which cover an array in the order of its bytes."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= values)
    step = values // math.prod(shape[axis + 1 :])
    for index in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            run = slice(start, min(start + step, shape[axis]))
            yield (*(slice(at, at + 1) for at in index), run)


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
    _require_size(path, offset + math.prod(shape) * dtype.itemsize)
    block = np.empty(shape_of(window), dtype.newbyteorder("="), order)
    with path.open("rb") as stream:
        if block.size and order == "C":
            _copy_bytes(stream, offset, shape, dtype, window, block)
        elif block.size:
            _copy_bytes(stream, offset, shape[::-1], dtype, window[::-1], block.T)
    return block


def _copy_bytes(
    stream: BinaryIO,
    offset: int,
    shape: tuple[int, ...],
    dtype: np.dtype,
    window: Window,
    block: NDArray,
) -> None:
    """Through short-lived mappings: the pages of one that lasted would count as our memory."""
    if not shape:
        block[...] = np.memmap(stream, dtype, "r", offset, (1,))[0]
        return
    stride = math.prod(shape[1:]) * dtype.itemsize
    step = _MOST_MAPPED_BYTES // stride
    for at in range(0, len(block), max(step, 1)):
        start = offset + (window[0].start + at) * stride
        if step:
            part = block[at : at + step]
            part[...] = np.memmap(stream, dtype, "r", start, (len(part), *shape[1:]))[
                :, *window[1:]
            ]
        else:
            _copy_bytes(stream, start, shape[1:], dtype, window[1:], block[at])


def _require_size(path: Path, size: int) -> None:
    if (found := path.stat().st_size) < size:
        raise ValueError(f"it has {found:,} bytes, and its pixels end at {size:,}")


def _read_mapped(
    pixels: Windowed, function: Callable[[NDArray], NDArray], window: Window
) -> NDArray:
    return function(pixels[window])
