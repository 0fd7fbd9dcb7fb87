"""What FITS, NIfTI and MRC share: plain numbers after a header, in a file that may be gzipped."""

import gzip
import io
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from invgd.io.formats import GZIP_SIGNATURE
from invgd.io.image import Image
from invgd.io.limits import MOST_INFLATION, require_size
from invgd.io.windowed import Window, Windowed, slabs


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(GZIP_SIGNATURE)) == GZIP_SIGNATURE


def opened(path: Path) -> Any:
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


def require_room(path: Path, claimed: int, what: str) -> None:
    require_size(path, claimed, what, MOST_INFLATION if is_gzipped(path) else 1)


def numbers_in(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Windowed:
    """The array that starts there. In a gzipped file it is all one chunk."""
    if is_gzipped(path):
        require_room(path, offset + math.prod(shape) * dtype.itemsize, "pixels")
        return Windowed(partial(_unzipped, path, offset, shape, dtype), shape, dtype, shape)
    return Windowed.of_bytes(path, offset, shape, dtype)


def loaded(image: Image) -> Image:
    return replace(image, pixels=image.pixels[()])


def widened(array: NDArray) -> NDArray:
    """Bits as bytes and half precision as single, for a format that has neither."""
    wider = {"bool": np.uint8, "float16": np.float32}.get(array.dtype.name)
    return array if wider is None else array.astype(wider)


def write_numbers(stream: BinaryIO, array: NDArray, dtype: np.dtype) -> None:
    for window in slabs(array.shape):
        stream.write(array[window].astype(dtype).tobytes())


def _unzipped(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, window: Window
) -> NDArray:
    array = np.empty(shape, dtype)
    with gzip.open(path) as stream:
        stream.seek(offset)
        for slab in slabs(shape) if array.size else ():
            part = array[slab].reshape(-1).view(np.uint8).data
            if stream.readinto(part) < len(part):
                raise ValueError("it ends before its pixels do")
        stream.seek(0, io.SEEK_END)  # Only there is the checksum compared.
    return array[window]
