"""Reading a window of a TIFF file, without the rest."""

import threading
import weakref
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPage, TiffPageSeries

from invgd.io.formats.logs import silenced
from invgd.io.formats.tiff.integrity import require_full_segments
from invgd.io.formats.tiff.series import all_series, open_tiff
from invgd.io.image import Image
from invgd.io.windowed import Window, Windowed


def stored_pixels(path: Path, tiff: TiffFile, parts: list[TiffPageSeries]) -> Windowed:
    """The values in the file's order, with a first axis for the parts if there are several."""
    numbers = {id(series): number for number, series in enumerate(tiff.series)}
    decoder, dtype = _Decoder(path), parts[0].dtype.newbyteorder(tiff.byteorder)

    def windowed(part: TiffPageSeries) -> Windowed:
        if part.dataoffset is not None and not part.is_multifile:
            return Windowed.of_bytes(path, part.dataoffset, part.shape, dtype)
        read = partial(decoder.read, numbers[id(part)])
        return Windowed(read, part.shape, dtype, _chunks(part))

    first, *others = each = list(map(windowed, parts))
    if not others:
        return first
    return Windowed(partial(_stacked, each), (len(each), *first.shape), dtype, (1, *first.chunks))


def on_disk(outline: Image, stored: Windowed, page: TiffPage | None) -> Image:
    """`outline`, whose pixels and alpha are only shapes, with both read from `stored`.

    `page` tells where the colour samples are, if there are any.
    """
    if page is None:
        shape = outline.pixels.shape
        pixels: Any = Windowed(stored.__getitem__, shape, stored.dtype, stored.chunks[: len(shape)])
        return replace(outline, pixels=pixels)
    axis = stored.ndim - page.ndim + page.axes.index("S")
    chunks = (*stored.chunks[:axis], *stored.chunks[axis + 1 :], 1)

    def samples(like: NDArray, single: int) -> Any:
        read = partial(_samples, stored, axis, single)
        return Windowed(read, like.shape, like.dtype, chunks[: like.ndim])

    alpha = None if outline.alpha is None else samples(outline.alpha, -1)
    return replace(outline, pixels=samples(outline.pixels, 0), alpha=alpha)


class _Decoder:
    """Opens the file once in each process, since finding the pages of a stack is slow."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._tiff: TiffFile | None = None
        self._arrays: dict[int, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Decoder, (self._path,)

    def read(self, series: int, window: Window) -> NDArray:
        try:
            return self._array(series)[window]
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"the TIFF file is truncated or damaged ({error})") from error

    def _array(self, number: int) -> Any:
        import zarr

        with self._lock, silenced("tifffile"):
            if self._tiff is None:
                self._tiff = open_tiff(self._path)
                self._tiff.filehandle.set_lock(True)
                weakref.finalize(self, self._tiff.close)
            if number not in self._arrays:
                series = all_series(self._tiff)[number]
                require_full_segments(series)
                self._arrays[number] = zarr.open_array(series.aszarr(level=0), mode="r")
            return self._arrays[number]


def _chunks(part: TiffPageSeries) -> tuple[int, ...]:
    """The shape of a strip or a tile."""
    page = part.keyframe
    sides = {
        "Y": page.tilelength or page.rowsperstrip or page.imagelength,
        "X": page.tilewidth or page.imagewidth,
    }
    lengths = zip(part.axes, part.shape, strict=True)
    return tuple(min(sides.get(letter, 1), side) for letter, side in lengths)


def _stacked(parts: list[Windowed], window: Window) -> NDArray:
    return np.stack([part[window[1:]] for part in parts[window[0]]])


def _samples(stored: Windowed, axis: int, single: int, window: Window) -> NDArray:
    """With the samples last; or the one numbered `single`, if the window has no axis for them."""
    grid, samples = window[: stored.ndim - 1], window[stored.ndim - 1 :] or (single,)
    return np.moveaxis(stored[*grid[:axis], slice(None), *grid[axis:]], axis, -1)[..., samples[0]]
