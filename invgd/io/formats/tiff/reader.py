"""Reading TIFF: one stack, with its colour samples last and black at zero."""

import re
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from tifffile import (
    COMPRESSION,
    DATATYPE,
    EXTRASAMPLE,
    PHOTOMETRIC,
    TiffFile,
    TiffPage,
    TiffPageSeries,
)

from invgd import _checks as check
from invgd.io import orientation
from invgd.io.formats import UnsupportedError
from invgd.io.formats.logs import captured_log
from invgd.io.formats.tiff.layout import XMP_TAG, Layout
from invgd.io.formats.tiff.microscopy import voxel_size
from invgd.io.formats.tiff.windows import on_disk, stored_pixels
from invgd.io.image import Image, Metadata, collapse_grey, shape_text, spatial_axes
from invgd.io.limits import Limit

# tifffile logs these and returns what it found, so a cut stack would pass for a shorter one.
_LOST_PIXELS = re.compile(
    "page offset|offset to (first )?page|no pages|corrupted (tag list|file)|are zeroed|"
    "missing (data|files)|incorrect Strip|segments, got|frames, got|failed to reshape"
)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_LOSSLESS = (
    *(COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS),
    *(COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.LZMA, COMPRESSION.ZSTD),
)
# Besides text, these are copied. Unknown binary tags are not: they may point into the old file.
_COPIED_TAGS = {
    *(33723, 34377),  # IPTC, Photoshop
    *(33550, 33922, 34264, 34735, 34736),  # GeoTIFF
    *(50838, 50839),  # ImageJ's labels, lookup tables and overlays
}
_WHOLE_TYPES = (1, 8, 16, 32, 64)
_DESCRIPTION, _SOFTWARE, _EXIF, _GPS = 270, 305, 34665, 34853


def read(path: Path, limit: Limit) -> Image:
    with captured_log("tifffile") as complaints, TiffFile(path) as tiff:
        limit.check(tiff.pages.first.shape if tiff.pages else ())
        parts = _parts(tiff)
        _require_intact(complaints)
        limit.check((len(parts), *parts[0].shape) if len(parts) > 1 else parts[0].shape)
        arrays = [part.asarray() for part in parts]
        image = _image(tiff, parts, np.stack(arrays) if len(parts) > 1 else arrays[0])
        _require_intact(complaints)
    return image


def open_windowed(path: Path) -> Image | None:
    """`None` if the stored values need converting or turning, which only `read` does."""
    with captured_log("tifffile") as complaints, TiffFile(path) as tiff:
        parts = _parts(tiff)
        _require_intact(complaints)
        if not _is_stored_plainly(tiff, parts[0]):
            return None
        stored = stored_pixels(path, tiff, parts)
        image = _image(tiff, parts, np.broadcast_to(np.zeros((), stored.dtype), stored.shape))
        return on_disk(image, stored, parts[0].keyframe)


def _is_stored_plainly(tiff: TiffFile, part: TiffPageSeries) -> bool:
    page = part.keyframe
    return (
        page.photometric != PHOTOMETRIC.MINISWHITE
        and (page.photometric != PHOTOMETRIC.PALETTE or _intensity_table(tiff, page) is not None)
        and page.bitspersample not in (2, 4)
        and page.tags.valueof(orientation.TAG, 1) == 1
        and (page.samplesperpixel == 1 or part.shape[-page.ndim :] == page.shape)
    )


def _require_intact(complaints: list[str]) -> None:
    for complaint in complaints:
        if _LOST_PIXELS.search(complaint):
            raise ValueError(re.sub("^<.*?> ", "", complaint))


def _parts(tiff: TiffFile) -> list[TiffPageSeries]:
    """The series that make up the image: one, or one for each page if it was written that way."""
    parts = [series for series in tiff.series if not series.keyframe.subfiletype & 0b101]
    parts = parts or tiff.series  # Those bits mark thumbnails and masks.
    kinds = {(part.shape, part.dtype) for part in parts}
    if len(parts) > 1 and (tiff.is_ome or len(kinds) > 1):
        sizes = ", ".join(shape_text(part.shape) for part in parts[:4])
        raise UnsupportedError(
            f"it holds {len(parts)} separate images ({sizes}); save each to its own file"
        )
    return parts


def _image(tiff: TiffFile, parts: list[TiffPageSeries], stored: NDArray) -> Image:
    page = parts[0].keyframe
    pixels, axes = _labelled(parts, stored)
    colour = _colour_space(page)
    layout = _layout(tiff, page, keep_description=len(parts) == 1 or not tiff.is_shaped)

    alpha = None
    if page.extrasamples and page.extrasamples[-1] in _ALPHAS:
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
    if page.photometric == PHOTOMETRIC.PALETTE and layout.lookup_table is None:
        pixels = _look_up(page, pixels if alpha is None else pixels[..., 0])
        axes, colour = axes.removesuffix("S") + "S", "rgb" if pixels.shape[-1] == 3 else None
    elif pixels.dtype.kind in "bu":
        pixels = _full_range(page, pixels)
    if axes.endswith("S") and pixels.shape[-1] == 1:
        pixels, axes = pixels[..., 0], axes[:-1]

    if parts[0].is_pyramidal:
        check.warn("only the full-size level of this pyramid is read")
    sizes = voxel_size(tiff)
    known = set(spatial_axes(axes)) <= set(sizes)
    spacing = tuple(sizes[letter] for letter in spatial_axes(axes)) if known else None
    xmp = page.tags.valueof(XMP_TAG)
    metadata = Metadata(
        colour=colour,
        orientation=int(page.tags.valueof(orientation.TAG, 1)),
        icc=page.iccprofile,
        xmp=xmp if isinstance(xmp, bytes) else None,
        dpi=_dpi(page),
        native={"layout": layout},
    )
    return Image(pixels, axes, spacing, alpha, metadata)


def _labelled(parts: list[TiffPageSeries], pixels: NDArray) -> tuple[NDArray, str]:
    page, axes = parts[0].keyframe, "Q" * (len(parts) > 1) + parts[0].axes
    if page.samplesperpixel > 1:
        if pixels.shape[-page.ndim :] != page.shape:
            pixels = pixels.reshape(-1, *page.shape)
        axes = axes[: pixels.ndim - page.ndim] + page.axes
        pixels, axes = np.moveaxis(pixels, axes.rindex("S"), -1), axes.replace("S", "") + "S"
    # Pages with no stated meaning are the slices of a volume, as ImageJ has it.
    axes = axes.replace("I", "Q")
    unknown = [i for i, letter in enumerate(axes) if letter == "Q" and pixels.shape[i] > 1]
    if len(unknown) == 1 and "Z" not in axes:
        axes = f"{axes[: unknown[0]]}Z{axes[unknown[0] + 1 :]}"
    return pixels, axes


def _colour_space(page: TiffPage) -> Literal["rgb", "cmyk"] | None:
    match page.photometric:
        case PHOTOMETRIC.MINISBLACK | PHOTOMETRIC.MINISWHITE | PHOTOMETRIC.PALETTE:
            return None
        case PHOTOMETRIC.RGB:
            return "rgb"
        case PHOTOMETRIC.YCBCR if page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
            return "rgb"  # The JPEG decoder converts.
        case PHOTOMETRIC.SEPARATED if page.samplesperpixel >= 4:
            return "cmyk"
    name = getattr(page.photometric, "name", page.photometric)
    raise UnsupportedError(f"its colours are {name}; convert it to grey, RGB or CMYK")


def _full_range(page: TiffPage, pixels: NDArray) -> NDArray:
    """Unsigned values with black at zero, and 2 or 4 bits stretched to 8, as in PNG."""
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels = pixels ^ pixels.dtype.type(2**page.bitspersample - 1)
    if page.bitspersample in (2, 4) and page.photometric != PHOTOMETRIC.PALETTE:
        pixels = pixels * np.uint8(255 // (2**page.bitspersample - 1))
    return pixels


def _look_up(page: TiffPage, indices: NDArray) -> NDArray:
    table = np.asarray(page.colormap).T
    table = table >> 8 if table.max() > 255 else table
    return collapse_grey(table.astype(np.uint8)[indices.astype(np.uint16)])


def _intensity_table(tiff: TiffFile, page: TiffPage) -> NDArray | None:
    """The palette, if it only tints measured intensities, which must then be left as they are."""
    table = page.colormap
    if page.photometric != PHOTOMETRIC.PALETTE or table is None or page.bitspersample < 8:
        return None
    ramp = np.linspace(0, table[:, -1], table.shape[1], axis=1)
    is_ramp = np.abs(table - ramp).max() <= table.max() / 128
    return table if tiff.is_imagej or is_ramp else None


def _layout(tiff: TiffFile, page: TiffPage, *, keep_description: bool) -> Layout:
    options: dict[str, Any] = {"software": page.software.encode() or False}
    if "XResolution" in page.tags and "YResolution" in page.tags:
        resolution = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        if all(isinstance(ratio, tuple) and all(ratio) for ratio in resolution):
            options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    tags = [
        tag.astuple()
        for tag in page.tags
        if tag.code in _COPIED_TAGS
        or (tag.dtype == DATATYPE.ASCII and tag.code not in (_DESCRIPTION, _SOFTWARE))
    ]
    planes: Literal["contig", "separate"] = "separate" if page.planarconfig == 2 else "contig"
    white_is_zero = (
        page.photometric == PHOTOMETRIC.MINISWHITE and page.bitspersample in _WHOLE_TYPES
    )
    return Layout(
        byteorder=tiff.byteorder,
        bigtiff=tiff.is_bigtiff,
        compression=page.compression
        if page.compression in _LOSSLESS
        else COMPRESSION.ADOBE_DEFLATE,
        predictor=page.predictor > 1,
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
        samples=planes if page.samplesperpixel > 1 else None,
        alpha=page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNASSALPHA,
        white_is_zero=white_is_zero,
        inverted=white_is_zero and np.dtype(page.dtype).kind in "bu",
        lookup_table=_intensity_table(tiff, page),
        description=page.description if keep_description else "",
        is_ome=tiff.is_ome,
        has_exif=_EXIF in page.tags or _GPS in page.tags,
        options=options,
        tags=tuple(tags),
    )


def _dpi(page: TiffPage) -> tuple[float, float] | None:
    per_inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit)
    if per_inch is None or "XResolution" not in page.tags:
        return None
    x, y = page.resolution
    return (x * per_inch, y * per_inch) if 0 < min(x, y) <= max(x, y) < 2**16 / per_inch else None
