"""Reading and writing an image in any format."""

import errno
import gzip
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd.io import formats, orientation
from invgd.io.atomic import atomic_writer, require_writable
from invgd.io.extra import MissingExtraError
from invgd.io.formats import Format, UnsupportedError
from invgd.io.image import Image, guess_axes
from invgd.io.limits import MAX_PIXELS, DiskLimit, Limit, TooLargeError
from invgd.io.names import PathLike, split_variable

# The words in which libraries turn down a kind of file. They only choose our message.
_TURNED_DOWN = re.compile(
    "unsupported|not supported|cannot handle|unknown codec|codec.* not available", re.IGNORECASE
)
_SYSTEM_ERRORS = (errno.EACCES, errno.EPERM, errno.EIO, errno.EMFILE, errno.ENOMEM)


def read(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Image:
    """Read a PNG, JPEG, TIFF, BMP, WebP, FITS, NIfTI, MRC, `.npy` or `.mat` file, or a Zarr store.

    `"data.mat:name"` picks a variable, and `"frame.fits[SCI,2]"` an extension. A file that claims
    more than `max_pixels` values is refused from its header. Raises `OSError` if the file cannot
    be opened, and `ValueError` if it is empty, damaged, unsupported or not an image.
    """
    return read_within(path, Limit(check.integer("max_pixels", max_pixels)))


def write(
    path: PathLike,
    pixels: ArrayLike | Image,
    *,
    like: Image | None = None,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write `pixels` in the format that the extension names: a whole file, or none.

    With `like`, the file gets that image's type, alpha and metadata; `dtype` chooses another type.
    Values are rounded and clipped to the type, never rescaled. An existing file raises
    `FileExistsError`, unless `overwrite` is true.
    """
    path, values = Path(path), check.numeric_array("pixels", pixels)
    if like is None:
        like = pixels if isinstance(pixels, Image) else Image(values, guess_axes(values.shape))
    if values.shape != like.pixels.shape:
        raise ValueError(f"pixels has shape {values.shape}, but like has {like.pixels.shape}")
    like, dtype = (like, like.pixels.dtype) if dtype is None else (unscaled(like), np.dtype(dtype))
    format_ = output_format(path, like, dtype)
    save(path, replace(like, pixels=quantise(values, dtype)), format_, overwrite=overwrite)


def unscaled(image: Image) -> Image:
    """The image, to be written as its pixels are and not as the scaled integers of its file."""
    return replace(image, _metadata=replace(image._metadata, scaling=None))


def save(path: Path, image: Image, format_: Format, *, overwrite: bool) -> None:
    """Write pixels that already have the file's type."""
    image = prepared(path, image, format_)
    if format_ is formats.ZARR:
        format_.codec.write(path, image, overwrite=overwrite)
        return
    with atomic_writer(path, overwrite=overwrite) as stream:
        if formats.has_gzip_name(path):
            # Noisy pixels pack no better at a higher level, and far more slowly.
            with gzip.GzipFile("", "wb", 1, stream, mtime=0) as packed:
                format_.codec.write(packed, image)
        else:
            format_.codec.write(stream, image)


def prepared(path: Path, image: Image, format_: Format) -> Image:
    """The image as a file of that name and format is to hold it."""
    is_its_own = format_.name == image._metadata.format
    image = orientation.as_stored(image) if is_its_own else _convert(image, format_)
    return format_.codec.as_ome(image) if formats.has_ome_name(path) else image


def require_room(path: Path, format_: Format, *, overwrite: bool) -> None:
    """Fail now if `save` would fail later."""
    if format_ is formats.ZARR:
        format_.codec.require_writable(path, overwrite=overwrite)
    else:
        require_writable(path, overwrite=overwrite)


def open_within(source: PathLike, limit: Limit) -> Image | None:
    """The image with `Windowed` pixels, or `None` if it can only be read whole."""
    path, variable = split_variable(source)
    with naming(source):
        format_ = formats.by_content(path)
        if format_ is None or format_ not in formats.WINDOWED:
            return None
        on_disk = DiskLimit(limit.pixels, limit.flag, path=path)
        with _decoding(format_):
            image = format_.codec.open_windowed(path.absolute(), on_disk, *_part(format_, variable))
        if image is None or image.pixels.dtype.kind not in "biuf" or not image.pixels.ndim:
            return None
        limit.check(image.pixels.chunks)
        if 0 in image.pixels.shape:
            return None
    return replace(image, _metadata=replace(image._metadata, format=format_.name))


def read_within(source: PathLike, limit: Limit) -> Image:
    path, variable = split_variable(source)
    with naming(source):
        format_ = formats.by_content(path)
        if format_ is None:
            raise ValueError(f"not an image in a known format ({formats.NAMES})")
        with _decoding(format_):
            image = format_.codec.read(path, limit, *_part(format_, variable))
        pixels = image.pixels
        if pixels.dtype.kind not in "biuf":
            raise ValueError(f"it holds {pixels.dtype} values; expected real numbers")
        if pixels.ndim == 0 or pixels.size == 0:
            raise ValueError(f"it holds no image (shape {shape_text(pixels.shape) or '()'})")
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    metadata = replace(image._metadata, format=format_.name)
    return orientation.upright(replace(image, pixels=pixels, _metadata=metadata))


def output_format(path: Path, image: Image, dtype: np.dtype) -> Format:
    """The format that `path` names, if it can hold `image` as `dtype`."""
    with naming(path):
        format_ = formats.by_extension(path)
        if format_ is None:
            raise ValueError(f"the extension must name a format ({formats.NAMES})")
        format_.require_library()
        if objection := format_.objection(image, dtype):
            raise ValueError(f"{format_.name} cannot hold {objection}; write a .tif or .npy file")
        if formats.has_ome_name(path) and (objection := format_.codec.ome_objection(image, dtype)):
            raise ValueError(
                f"OME-{format_.name} cannot hold {objection}; leave .ome out of the name"
            )
    return format_


def quantise(values: NDArray, dtype: np.dtype) -> NDArray:
    """The nearest values of that type: out of range they stop at its ends, never wrap round."""
    if dtype.kind not in "biuf":
        raise TypeError(f"dtype must be a type of real numbers, got {dtype}")
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        values = values if values.dtype.kind == "f" else values.astype(np.float64)
        return np.where(np.isinf(values), values, values.clip(-largest, largest)).astype(dtype)
    check.require_finite("pixels", values, f", which {dtype} cannot store")
    if dtype.kind == "b":
        return values >= 0.5
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    if values.dtype.kind != "f":
        own = np.iinfo(values.dtype)
        return values.clip(max(low, own.min), min(high, own.max)).astype(dtype)
    rounded = np.rint(values, dtype=np.result_type(values, dtype, np.float32))
    # The largest 64-bit integer rounds up as a float, to a value that would wrap.
    top = high if float(high) == high else np.nextafter(float(high), 0)
    return rounded.clip(low, top, out=rounded).astype(dtype)


@contextmanager
def naming(source: PathLike) -> Iterator[None]:
    """Start the message of any `ValueError` with the file that it is about."""
    try:
        yield
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"{os.fspath(source)}: {error}") from error


def _part(format_: Format, variable: str | None) -> tuple[Any, ...]:
    return (variable,) if format_ in formats.WITH_PARTS else ()


@contextmanager
def _decoding(format_: Format) -> Iterator[None]:
    """Decoders meet a damaged file with every kind of exception; callers get one."""
    try:
        yield
    except (UnsupportedError, TooLargeError, MemoryError, MissingExtraError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            raise
        detail = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, NotImplementedError) or _TURNED_DOWN.search(detail):
            message = f"this kind of {format_.name} file is not supported ({detail})"
            raise UnsupportedError(message) from error
        raise ValueError(f"the {format_.name} file is truncated or damaged ({detail})") from error


def _convert(image: Image, format_: Format) -> Image:
    """Keep the metadata that means the same in another format, and say what has no room there."""
    metadata = image._metadata
    if format_ not in (formats.NPY, formats.MAT):  # Nobody expects more than numbers of those.
        lost = [
            name
            for field, name in (("icc", "the ICC profile"), ("exif", "the EXIF data"))
            if getattr(metadata, field) and field not in format_.carries
        ]
        for name in filter(None, [*lost, metadata.untranslatable]):
            check.warn(f"{name} cannot be written to {format_.name}, and is left out")
    image = unscaled(orientation.forget(image))
    return replace(image, _metadata=replace(image._metadata, native={}))
