"""Whether a TIFF file holds all that it claims.

tifffile returns what it finds, with zeros for the rest, so a cut stack would pass for a shorter or
a darker one. Each function here raises `ValueError` with what is missing.
"""

import json
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tifffile import COMPRESSION, TIFF, TiffFile, TiffPage, TiffPageSeries, TiffTag

from invgd import _checks as check
from invgd.io.formats.tiff.microscopy import ome_images, ome_root

# Private tags that say how the pages are laid out: STK's, FluoView's, SIS's and LSM's.
_LAYOUT_TAGS = {33628, 33629, 34361, 34362, 33560, 34412}
_FIRST_PRIVATE_TAG = 32768
_LONGEST_EMPTY_DIRECTORY = 32
# In pixels, for a tile that is larger than its picture.
_LARGEST_TILE = 4096**2
# A larger file may describe a plane for each of its bytes, since other files may hold them.
_MOST_PLANES = 100_000
# Their streams have no checksum, and decode to fewer bytes when they are cut.
_UNGUARDED = (COMPRESSION.LZW, COMPRESSION.PACKBITS)


def require_all_pages(tiff: TiffFile) -> None:
    """The chain of directories must come to its end, and the first must have its values."""
    if not tiff.pages:
        raise ValueError("it ends before its first page")
    _require_tags(tiff.pages.first)
    if tiff.is_scanimage and not tiff.is_bigtiff:
        return  # Its chain is known to break above 2 GB.
    file, form, link = tiff.filehandle, tiff.tiff, tiff.pages.next_page_offset or 0
    file.seek(link)
    if file.read(form.offsetsize) != bytes(form.offsetsize):
        raise ValueError(f"it breaks off at page {len(tiff.pages)}")
    # A download that stopped can leave zeros, which read as a last page with no tags.
    if file.size - link > _LONGEST_EMPTY_DIRECTORY and not tiff.pages.get(-1).aspage().tags:
        raise ValueError(f"it holds only zeros from page {len(tiff.pages)} on")


def require_possible_planes(tiff: TiffFile) -> None:
    """tifffile makes a list of all the planes that OME-XML speaks of, before it looks for them."""
    root, claimed = ome_root(tiff), 0.0
    if root is None:
        return
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        values = math.prod(abs(int(pixels.get(f"Size{axis}", 1))) for axis in "XYZCT")
        runs = (
            run.get("PlaneCount") or run.get("NumPlanes") for run in pixels.iterfind("{*}TiffData")
        )
        claimed += max(values / max(tiff.pages.first.size, 1), sum(abs(int(n or 1)) for n in runs))
    for along in root.iterfind(".//{*}Modulo/*[@End]"):
        start, end, step = (float(along.get(key, 1)) for key in ("Start", "End", "Step"))
        claimed = max(claimed, abs((end - start) / step))
    if claimed > max(_MOST_PLANES, tiff.filehandle.size):
        raise ValueError(f"it has {tiff.filehandle.size:,} bytes, and claims {claimed:,.0f} planes")


def require_all_pixels(tiff: TiffFile, parts: list[TiffPageSeries]) -> None:
    """Every plane that a description promises must be there, with every strip or tile."""
    for part in parts:
        page = part.keyframe
        if page is not tiff.pages.first and not page.parent.filehandle.closed:
            _require_tags(page)
        _require_possible_tiles(page)
        if (claimed := _claimed_values(tiff, part)) > part.size:
            raise ValueError(f"it has {part.size // page.size} of {claimed // page.size} planes")
        if part.dataoffset and not part.is_multifile:
            _require_within(page, part.dataoffset + part.nbytes)
        else:
            _require_segments(part)
    if parts[0].kind == "mmstack":
        _mention_unacquired(tiff, parts[0])
    elif parts[0].kind == "ome" and (count := len(ome_images(tiff, parts)[1])) > len(tiff.series):
        check.warn(
            f"only {len(tiff.series)} of the {count} images that its OME-XML lists are here; "
            "the others are in files that are not beside this one"
        )


def require_full_segments(part: TiffPageSeries) -> None:
    """Every strip or tile must decode to its length. This reads the whole series."""
    key = part.keyframe
    pads = hasattr(key, "fillvalue")  # Before it had that, tifffile raised by itself.
    if not pads or key.compression not in _UNGUARDED or key.fillorder != 1:
        return
    decode, (_, _, _, _, samples) = TIFF.DECOMPRESSORS[key.compression], key.shaped
    row = math.ceil(key.tilewidth * samples * _bits(key) / 8)
    for page in part:
        if page is not None and all(page.databytecounts):
            found = sum(len(decode(data)) for data in _segments(page))
            in_tiles = len(page.dataoffsets) * key.tiledepth * key.tilelength * row
            # Some programs crop the tiles at the edge.
            if found != _bytes_of(key) and found < max(_bytes_of(key), in_tiles):
                raise ValueError(f"page {page.index} decodes to too few pixels")


def _require_tags(page: TiffPage) -> None:
    tiff, form = page.parent, page.parent.tiff
    if form.is_ndpi:  # Its entries are continued after the directory.
        return
    tiff.filehandle.seek(page.offset)
    (count,) = struct.unpack(form.tagnoformat, tiff.filehandle.read(form.tagnosize))
    for number in range(count if count > len(page.tags) else 0):
        offset = page.offset + form.tagnosize + number * form.tagsize
        tag = TiffTag.fromfile(tiff, offset=offset, validate=False)
        is_known = tag.dtype in TIFF.DATA_FORMATS
        if is_known and tag.valueoffset + tag.valuebytecount > tiff.filehandle.size:
            if tag.code < _FIRST_PRIVATE_TAG or tag.code in _LAYOUT_TAGS:
                raise ValueError(f"it ends before its {tag.name} does")
            check.warn(f"the TIFF tag {tag.name} lies beyond the file's end, and is left out")


def _require_possible_tiles(page: TiffPage) -> None:
    """Each is decoded whole, however little of it the picture covers."""
    tile = page.tiledepth * page.tilelength * page.tilewidth
    if tile > max(_LARGEST_TILE, 4 * page.imagedepth * page.imagelength * page.imagewidth):
        raise ValueError(f"its tiles of {tile:,} pixels are far larger than its picture")


def _claimed_values(tiff: TiffFile, part: TiffPageSeries) -> int:
    """By ImageJ's description or tifffile's own, to which tifffile does not hold a file."""
    page = part.keyframe
    if page.shaped_description and page.shaped_description.startswith("{"):
        shape = json.loads(page.shaped_description)["shape"]
        # One that a program left behind when it cropped or resized the picture claims nothing.
        return math.prod(shape) if tuple(shape[-page.ndim :]) == page.shape else 0
    if page.is_imagej and part.kind in ("generic", "uniform"):
        return (
            int((tiff.imagej_metadata or {}).get("images", 1)) * page.imagelength * page.imagewidth
        )
    return 0


def _require_segments(part: TiffPageSeries) -> None:
    key, planes = part.keyframe, part.size // part.keyframe.size
    try:
        pages = [page for page in part if page is not None]
    except IndexError:
        pages = [key]
    if len(pages) < planes:
        raise ValueError(f"it has {len(pages)} of {planes} planes; is a file of the set missing?")
    stored = sum(_share_stored(page, key) for page in pages)
    if not stored:
        raise ValueError("none of its tiles was written")
    if stored < len(pages):
        check.warn(
            f"{1 - stored / len(pages):.1%} of the file's strips or tiles are not stored, "
            "and are read as empty"
        )


def _share_stored(page: Any, key: TiffPage) -> float:
    """Of the page's strips or tiles: a sparse file leaves out those that are empty."""
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    ends = [offset + count for offset, count in segments if offset and count]
    if key.is_contiguous and ends:  # Some programs count a whole last strip, however short.
        _require_within(page, page.dataoffsets[0] + key.nbytes)
        return 1
    is_plain = key.compression == COMPRESSION.NONE and len(ends) == len(segments)
    is_short = is_plain and sum(page.databytecounts) < _bytes_of(key)
    if is_short or len(segments) < math.prod(key.chunked) or not (ends or key.is_tiled):
        raise ValueError(f"page {page.index} lacks some of its pixels")
    _require_within(page, max(ends, default=0))
    return len(ends) / len(segments)


def _require_within(page: Any, end: int) -> None:
    file = page.parent.filehandle
    if end > file.size:
        raise ValueError(f"{file.name} has {file.size:,} bytes, and its pixels end at {end:,}")


def _mention_unacquired(tiff: TiffFile, part: TiffPageSeries) -> None:
    summary = (tiff.micromanager_metadata or {})["Summary"]
    planned = math.prod(
        int(summary.get(n, 1)) for n in ("Channels", "Slices", "Frames", "Positions")
    )
    if len(part) < planned:
        check.warn(
            f"only {len(part)} of the {planned} planes that Micro-Manager planned are here: "
            "the acquisition was stopped, or the others are in files that are not beside this one"
        )


def _bits(page: TiffPage) -> int:
    bits: Any = page.bitspersample
    return min(bits) if isinstance(bits, tuple) else bits


def _bytes_of(page: TiffPage) -> int:
    *rows, width, samples = page.shaped
    return math.prod(rows) * math.ceil(width * samples * _bits(page) / 8)


def _segments(page: Any) -> Iterator[bytes]:
    with Path(page.parent.filehandle.path).open("rb") as stream:
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=False):
            stream.seek(offset)
            yield stream.read(count)
