"""The parts of a FITS file, its HDUs: which is the image, and what lies around it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from invgd.io.formats import UnsupportedError, plain
from invgd.io.formats.fits.integrity import Extent, extents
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
def opened(path: Path) -> Iterator[tuple[Any, list[Extent]]]:
    """The parts as astropy reads them, and where each lies."""
    options = {"do_not_scale_image_data": True, "memmap": False, "lazy_load_hdus": False}
    with quietly():
        places = extents(path)
        if places[0].header["SIMPLE"] is False:
            raise UnsupportedError("its header says that it does not follow the FITS standard")
        with plain.opened(path) as stream, fits.open(stream, **options) as hdus:
            if len(hdus) != len(places):
                raise ValueError(f"only {len(hdus)} of its {len(places)} parts can be read")
            yield hdus, places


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


def surroundings(
    path: Path, places: list[Extent], number: int, limit: Limit
) -> tuple[bytes, bytes]:
    """The bytes of the parts before and after that one."""
    start, stop, end = places[number].start, places[number].stop, places[-1].stop
    if plain.is_gzipped(path):  # They could unpack to any size.
        Limit(max(limit.pixels, MAX_PIXELS), limit.flag).check([(start + end - stop) // 8])
    with plain.opened(path) as stream:
        before = stream.read(start)
        if stop < end:
            stream.seek(stop)
        return before, stream.read(end - stop).ljust(end - stop, b"\0")
