"""The file formats: how to recognise each, and what it can hold.

A format's module has `read(path, limit) -> Image` and `write(stream, image)`. It is imported on
first use, so that reading a PNG does not load SciPy or tifffile. Those in `WINDOWED` also have
`open_windowed(path, limit) -> Image | None`, which leaves the pixels on disk, and those in
`WITH_PARTS` take the name of a part after the limit. Zarr is a folder, so it is written to a path.
"""

import re
import zlib
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from invgd.io.arrangement import long_axes
from invgd.io.extra import require_extra
from invgd.io.formats import foreign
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
    #: The optional package that it needs.
    library: str | None = None
    has_alpha: bool = True
    #: Whether its files are commonly compressed as a whole, with `.gz` added to the name.
    gzips: bool = False
    #: How many axes it has room for besides Z, Y and X.
    outer_axes: int = 64

    @property
    def codec(self) -> ModuleType:
        self.require_library()
        return import_module(f"{__name__}.{self.module}")

    def require_library(self) -> None:
        if self.library:
            require_extra(self.name, self.library)

    def objection(self, image: Image, dtype: np.dtype) -> str | None:
        """What in the image it cannot hold."""
        if self.picture:
            return self.picture.objection(image, dtype)
        if image.alpha is not None and not self.has_alpha:
            return "an alpha channel"
        if len(long_axes(image, but="ZYX")) > self.outer_axes:
            return f"an image of {describe(image)}"
        return None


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
ZARR = Format("Zarr", "zarr", (".zarr",), rb"(?!)", library="zarr", has_alpha=False)
FITS = Format(
    "FITS",
    "fits",
    (".fits", ".fit", ".fts"),
    rb"SIMPLE  =",
    library="astropy",
    has_alpha=False,
    gzips=True,
)
NIFTI = Format(
    "NIfTI",
    "nifti",
    (".nii",),
    rb".{344}n\+1\0|....n\+2\0",
    library="nibabel",
    has_alpha=False,
    gzips=True,
    outer_axes=4,
)
MRC = Format(
    "MRC",
    "mrc",
    (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali"),
    rb".{208}MAP[ \0][\x44\x11\0]",
    library="mrcfile",
    has_alpha=False,
    gzips=True,
    outer_axes=1,
)
FORMATS = (PNG, JPEG, TIFF, BMP, WEBP, NPY, MAT, ZARR, FITS, NIFTI, MRC)
WINDOWED = (TIFF, NPY, ZARR, FITS, NIFTI, MRC)
WITH_PARTS = (MAT, FITS)

NAMES = "PNG, JPEG, TIFF, BMP, WebP, Zarr, FITS, NIfTI, MRC, .npy or .mat"
#: Added to the name of a Zarr output until its last tile is written.
UNFINISHED = ".unfinished"
GZIP_SIGNATURE = b"\x1f\x8b\x08"
_HEAD_SIZE = 1024


def by_content(path: Path) -> Format | None:
    """Names lie, so the first bytes decide. Raises for a format that we only know by sight."""
    if any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        return ZARR
    if path.is_dir():
        _explain_folder(path)
    head, is_gzipped = _head(path)
    candidates = [format_ for format_ in FORMATS if format_.gzips or not is_gzipped]
    signed = next((f for f in candidates if re.match(f.signature, head, re.DOTALL)), None)
    other = foreign.recognised(path, head) or _by_header_beside(path)
    named = by_extension(path)
    # Most raw files, and some DICOM ones, begin as TIFF does.
    is_in_disguise = other is foreign.RAW or (other is foreign.DICOM and named is not TIFF)
    if signed and not (signed is TIFF and is_in_disguise):
        return signed
    # MATLAB's version 4 and early MRC have no signature.
    if named in (MAT, MRC) and named in candidates and b"\0" in head[:4]:
        return named
    if other:
        raise UnsupportedError(other.refusal)
    return None


def by_extension(path: Path) -> Format | None:
    suffix = Path(path.stem).suffix if has_gzip_name(path) else path.suffix
    candidates = (format_ for format_ in FORMATS if format_.gzips or not has_gzip_name(path))
    return next((f for f in candidates if suffix.lower() in f.extensions), None)


def has_gzip_name(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def has_ome_name(path: Path) -> bool:
    return by_extension(path) in (TIFF, ZARR) and path.stem.lower().endswith(".ome")


def _head(path: Path) -> tuple[bytes, bool]:
    """The first bytes, unpacked if the file is gzipped, and whether it is."""
    with path.open("rb") as stream:
        head = stream.read(_HEAD_SIZE)
        if not head:
            raise ValueError("the file is empty")
        if not head.startswith(GZIP_SIGNATURE):
            return head, False
        head += stream.read(1 << 17)
    try:
        return zlib.decompressobj(wbits=31).decompress(head, _HEAD_SIZE), True
    except zlib.error as error:
        raise ValueError(f"the gzip file is truncated or damaged ({error})") from error


def _by_header_beside(path: Path) -> foreign.Foreign | None:
    """An `.img` file holds bare pixels, and its `.hdr` tells of which format."""
    name = re.sub(
        r"\.(img|IMG)(?=(\.gz)?$)", lambda m: ".hdr" if m[1] == "img" else ".HDR", path.name
    )
    header = path.with_name(name)
    is_there = header != path and header.is_file() and header.stat().st_size
    return foreign.recognised(header, _head(header)[0]) if is_there else None


def _explain_folder(path: Path) -> None:
    if path.suffix == UNFINISHED:
        raise ValueError("it is the work of an unfinished run; finish that with --resume")
    first = next((file for file in path.glob("[!.]*") if file.is_file()), None)
    if first:
        with first.open("rb") as stream:
            if foreign.recognised(first, stream.read(_HEAD_SIZE)) is foreign.DICOM:
                raise UnsupportedError(foreign.DICOM.refusal)
