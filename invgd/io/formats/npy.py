"""NumPy's `.npy`. Pickled objects are never loaded."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from invgd.io.formats import UnsupportedError
from invgd.io.image import Image, guess_axes, to_samples
from invgd.io.limits import Limit, require_size
from invgd.io.windowed import Windowed


def read(path: Path, limit: Limit) -> Image:
    image = open_windowed(path, limit)
    return replace(image, pixels=image.pixels[()])


def open_windowed(path: Path, limit: Limit) -> Image:
    shape, is_fortran, dtype, offset = _header(path)
    limit.check(shape)
    pixels: Any = Windowed.of_bytes(path, offset, shape, dtype, "F" if is_fortran else "C")
    return Image(pixels, guess_axes(shape))


def _header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    with path.open("rb") as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        require_size(
            path, int.from_bytes(stream.peek(4)[: 2 if is_first_version else 4], "little"), "header"
        )
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
        offset = stream.tell()
    if dtype.hasobject:
        raise UnsupportedError("it holds pickled Python objects, which are never loaded")
    if dtype.kind not in "biuf":
        raise UnsupportedError(f"it holds {dtype} values; expected real numbers")
    return shape, is_fortran, dtype, offset


def write(stream: BinaryIO, image: Image) -> None:
    np.save(stream, to_samples(image), allow_pickle=False)
