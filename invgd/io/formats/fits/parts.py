"""The parts of a FITS file, its HDUs: which is the image, and whether all are whole."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from invgd.io.formats import UnsupportedError, plain
from invgd.io.limits import MAX_PIXELS, Limit

# What pipelines call the measurement, beside its errors and flags.
_SCIENCE = ("SCI", "IMAGE", "DATA", "FLUX")


@contextmanager
def quietly() -> Iterator[None]:
    """astropy remarks on each card that bends the standard, and only warns of a cut file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


@contextmanager
def opened(path: Path, **options: Any) -> Iterator[Any]:
    options |= {"do_not_scale_image_data": True, "memmap": False, "lazy_load_hdus": False}
    with quietly(), plain.opened(path) as stream, fits.open(stream, **options) as hdus:
        if hdus[0].header["SIMPLE"] is False:
            raise UnsupportedError("its header says that it does not follow the FITS standard")
        yield hdus


def images_in(hdus: Any) -> list[Any]:
    return [hdu for hdu in hdus if hdu.is_image and hdu.shape and all(hdu.shape)]


def chosen(hdus: Any, part: str | None, path: Path) -> Any:
    images = images_in(hdus)
    if part is not None:
        name, _, version = part.replace(" ", "").upper().partition(",")
        candidates = [
            hdu
            for hdu in images
            if name in (hdu.name.replace(" ", "").upper(), str(hdus.index(hdu)))
            and version in ("", str(hdu.ver))
        ]
    elif hdus[0] in images:
        candidates = [hdus[0]]
    else:
        candidates = [hdu for hdu in images if hdu.name.upper() in _SCIENCE] or images
    if len(candidates) == 1:
        return candidates[0]
    _extents(path)  # A file that was cut may have lost the image.
    labels = [label(hdus, hdu) for hdu in candidates or images]
    listing = ", ".join(f"[{each}]" for each in labels[:8]) + ", ..." * (len(labels) > 8)
    if not images:
        raise UnsupportedError("it holds no image, only headers, tables or visibilities")
    if not candidates:
        raise UnsupportedError(f"it has no image [{part}]; it has {listing}")
    raise UnsupportedError(
        f"it holds several images ({listing}); name one, as in '{path.name}[{labels[0]}]'"
    )


def label(hdus: Any, hdu: Any) -> str:
    """The shortest that picks it."""
    versions = [other.ver for other in hdus if other.name == hdu.name]
    if not hdu.name.isidentifier() or versions.count(hdu.ver) > 1:
        return str(hdus.index(hdu))
    return hdu.name if len(versions) == 1 else f"{hdu.name},{hdu.ver}"


def surroundings(path: Path, number: int, limit: Limit) -> tuple[bytes, bytes]:
    """The bytes of the parts before and after that one."""
    extents = _extents(path)
    (start, stop), end = extents[number], extents[-1][1]
    if plain.is_gzipped(path):  # They could unpack to any size.
        Limit(max(limit.pixels, MAX_PIXELS), limit.flag).check([(start + end - stop) // 8])
    with plain.opened(path) as stream:
        before = stream.read(start)
        if stop < end:
            stream.seek(stop)
        return before, stream.read(end - stop).ljust(end - stop, b"\0")


def _extents(path: Path) -> list[tuple[int, int]]:
    """Where each part starts and stops. Raises unless all is there, but for the last padding."""
    with opened(path, disable_image_compression=True) as hdus:
        places = [hdu.fileinfo() for hdu in hdus]
        needed = places[-1]["datLoc"] + hdus[-1].size
    extents = [(place["hdrLoc"], place["datLoc"] + place["datSpan"]) for place in places]
    with plain.opened(path) as stream:
        stream.seek(extents[-1][1])
        rest, size = stream.read(8), stream.seek(0, io.SEEK_END)
    if size < needed:
        raise ValueError(f"it has {size:,} bytes, and its data end at {needed:,}")
    if rest and b"XTENSION".startswith(rest):
        raise ValueError("its last header is not whole")
    return extents
