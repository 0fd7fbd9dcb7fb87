"""NumPy's `.npy`. Pickled objects are never loaded."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from invgd.io.formats import UnsupportedError
from invgd.io.image import Image, guess_axes, to_samples
from invgd.io.limits import Limit


def read(path: Path, limit: Limit) -> Image:
    with path.open("rb") as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise UnsupportedError("it holds pickled Python objects, which are never loaded")
    if dtype.kind not in "biuf":
        raise UnsupportedError(f"it holds {dtype} values; expected real numbers")
    limit.check(shape)
    # Mapping the file finds out that it is cut short before any memory is taken.
    pixels = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    return Image(pixels, guess_axes(shape))


def write(stream: BinaryIO, image: Image) -> None:
    np.save(stream, to_samples(image), allow_pickle=False)
