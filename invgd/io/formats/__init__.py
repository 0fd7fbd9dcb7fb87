"""The file formats: how to recognise each, and what it can hold.

A format's module has `read(path, limit) -> Image` and `write(stream, image)`. It is imported on
first use, so that reading a PNG does not load SciPy or tifffile. Those in `WINDOWED` also have
`open_windowed(path) -> Image | None`, which leaves the pixels on disk. Zarr is a folder, so it is
written to a path.
"""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from invgd.io.extra import require_extra
from invgd.io.image import Image, describe


class UnsupportedError(ValueError):
    """A sound file of a kind that cannot be restored."""


@dataclass(frozen=True)
class Picture:
    """The bounds of a format that holds one grey or colour picture."""

    dtypes: tuple[str, ...] = ("bool", "uint8")
    alpha: bool = True
    cmyk: bool = False
    longest_side: int = 2**31 - 1

    def objection(self, image: Image, dtype: np.dtype) -> str | None:
        shape, is_cmyk = image.pixels.shape, image._metadata.colour == "cmyk"
        samples = shape[-1] if image.axes in ("YXS", "YXC") else 0
        if len(shape) != 2 and samples != (4 if is_cmyk else 3):
            return f"an image of {describe(image)}"
        if dtype.name not in self.dtypes:
            return f"{dtype} values"
        if image.alpha is not None and not self.alpha:
            return "an alpha channel"
        if is_cmyk and not self.cmyk:
            return "CMYK colours"
        if max(shape) > self.longest_side:
            return f"a side above {self.longest_side} pixels"
        return None


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    extensions: tuple[str, ...]
    signature: bytes
    picture: Picture | None = None
    #: Which of the ICC profile and the EXIF data it has room for.
    carries: tuple[str, ...] = ()

    @property
    def codec(self) -> ModuleType:
        if self is ZARR:
            require_extra("Zarr", "zarr")
        return import_module(f"{__name__}.{self.module}")


_BOTH = ("icc", "exif")
PNG = Format("PNG", "png", (".png",), rb"\x89PNG", Picture(("bool", "uint8", "uint16")), _BOTH)
JPEG = Format(
    "JPEG",
    "jpeg",
    (".jpg", ".jpeg", ".jpe", ".jfif"),
    rb"\xff\xd8\xff",
    Picture(alpha=False, cmyk=True, longest_side=65500),
    _BOTH,
)
TIFF = Format("TIFF", "tiff", (".tif", ".tiff", ".btf"), rb"II[*+]\0|MM\0[*+]", None, ("icc",))
BMP = Format("BMP", "bmp", (".bmp",), rb"BM.{12}[\x0c-\x7c]\0\0\0", Picture())
WEBP = Format("WebP", "webp", (".webp",), rb"RIFF....WEBP", Picture(longest_side=16383), _BOTH)
NPY = Format("NumPy", "npy", (".npy",), rb"\x93NUMPY")
MAT = Format("MATLAB", "mat", (".mat",), rb"MATLAB \d")
ZARR = Format("Zarr", "zarr", (".zarr",), rb"(?!)")
FORMATS = (PNG, JPEG, TIFF, BMP, WEBP, NPY, MAT, ZARR)
WINDOWED = (TIFF, NPY, ZARR)

NAMES = "PNG, JPEG, TIFF, BMP, WebP, Zarr, .npy or .mat"
#: Added to the name of a Zarr output until its last tile is written.
UNFINISHED = ".unfinished"


def by_content(path: Path) -> Format | None:
    """Names lie, so the first bytes decide. Only MATLAB's version 4 has no signature."""
    if any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        return ZARR
    if path.suffix == UNFINISHED and path.is_dir():
        raise ValueError("it is the work of an unfinished run; finish that with --resume")
    with path.open("rb") as stream:
        head = stream.read(32)
    if not head:
        raise ValueError("the file is empty")
    unsigned = MAT if path.suffix.lower() in MAT.extensions and b"\0" in head[:4] else None
    return next((f for f in FORMATS if re.match(f.signature, head, re.DOTALL)), unsigned)


def by_extension(path: Path) -> Format | None:
    return next((f for f in FORMATS if path.suffix.lower() in f.extensions), None)
