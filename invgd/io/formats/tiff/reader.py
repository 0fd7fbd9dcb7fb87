"""Reading TIFF: one stack, with its colour samples last and black at zero."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from tifffile import (
    COMPRESSION,
    DATATYPE,
    EXTRASAMPLE,
    PHOTOMETRIC,
    TIFF,
    TiffFile,
    TiffPage,
    TiffPageSeries,
)

from invgd import _checks as check
from invgd.io import orientation
from invgd.io.formats import UnsupportedError, foreign
from invgd.io.formats.logs import silenced
from invgd.io.formats.tiff import integrity, ome
from invgd.io.formats.tiff.layout import XMP_TAG, Layout
from invgd.io.formats.tiff.microscopy import calibration_of_series
from invgd.io.formats.tiff.series import open_tiff, parts_of
from invgd.io.formats.tiff.windows import on_disk, stored_pixels
from invgd.io.image import Image, Metadata, calibrated, collapse_grey
from invgd.io.limits import Limit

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
# tifffile's names for files whose axes no vendor's tags lay out.
_PLAIN_KINDS = ("generic", "uniform", "geotiff", "nih", "mdgel")
_WHOLE_TYPES = (1, 8, 16, 32, 64)
_DESCRIPTION, _SOFTWARE, _EXIF, _GPS = 270, 305, 34665, 34853


def read(path: Path, limit: Limit) -> Image:
    with silenced("tifffile"), open_tiff(path) as tiff:
        parts = _checked_parts(tiff, limit)
        for part in parts:
            integrity.require_full_segments(part)
        arrays = [part.asarray() for part in parts]
        return _image(tiff, parts, np.stack(arrays) if len(parts) > 1 else arrays[0])


def open_windowed(path: Path, limit: Limit) -> Image | None:
    """`None` if the stored values need converting or turning, which only `read` does."""
    with silenced("tifffile"), open_tiff(path) as tiff:
        parts = _checked_parts(tiff, limit)
        if not _is_stored_plainly(tiff, parts[0]):
            return None
        stored = stored_pixels(path, tiff, parts)
        image = _image(tiff, parts, np.broadcast_to(np.zeros((), stored.dtype), stored.shape))
        return on_disk(image, stored, parts[0].keyframe if _has_samples(parts[0]) else None)


def _checked_parts(tiff: TiffFile, limit: Limit) -> list[TiffPageSeries]:
    limit.check(tiff.pages.first.shape if tiff.pages else ())
    integrity.require_all_pages(tiff)
    _require_decodable(tiff.pages.first)
    integrity.require_possible_planes(tiff)
    parts = parts_of(tiff)
    limit.check((len(parts), *parts[0].shape) if len(parts) > 1 else parts[0].shape)
    _colour_space(parts[0])
    integrity.require_all_pixels(tiff, parts)
    return parts


def _require_decodable(page: TiffPage) -> None:
    if page.is_dng:
        raise UnsupportedError(foreign.RAW.refusal)
    if page.compression not in TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise UnsupportedError(f"its compression, {name}, is not supported; save it with another")
    if page.dtype is None and page.shape:
        raise UnsupportedError(f"its kind of {page.bitspersample}-bit samples is not supported")


def _has_samples(part: TiffPageSeries) -> bool:
    """LSM keeps its separate channels where other files keep colours."""
    return part.keyframe.samplesperpixel > 1 and part.kind != "lsm"


def _is_stored_plainly(tiff: TiffFile, part: TiffPageSeries) -> bool:
    page = part.keyframe
    return (
        page.photometric != PHOTOMETRIC.MINISWHITE
        and part.transform is None
        and (page.photometric != PHOTOMETRIC.PALETTE or _intensity_table(tiff, page) is not None)
        and page.bitspersample not in (2, 4)
        and page.tags.valueof(orientation.TAG, 1) == 1
        and (not _has_samples(part) or part.shape[-page.ndim :] == page.shape)
    )


def _image(tiff: TiffFile, parts: list[TiffPageSeries], stored: NDArray) -> Image:
    page = parts[0].keyframe
    pixels, axes = _labelled(parts, stored)
    colour = _colour_space(parts[0])
    layout = _described(_layout(tiff, parts[0]), tiff, parts)

    alpha = None
    if layout.samples and page.extrasamples and page.extrasamples[-1] in _ALPHAS:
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
    if tiff.is_ome and parts[0].kind in _PLAIN_KINDS and "Z" in axes:
        check.warn(
            "its OME-XML does not say what its pages are, so they are taken as slices; "
            "open the set's main file, or give --axes"
        )
    xmp = page.tags.valueof(XMP_TAG)
    metadata = Metadata(
        colour=colour,
        orientation=int(page.tags.valueof(orientation.TAG, 1)),
        icc=page.iccprofile,
        xmp=xmp if isinstance(xmp, bytes) else None,
        dpi=_dpi(page),
        calibration=calibration_of_series(tiff, parts)[0],
        native={"layout": layout},
    )
    return calibrated(pixels, axes, metadata, alpha)


def _labelled(parts: list[TiffPageSeries], pixels: NDArray) -> tuple[NDArray, str]:
    page, kind, axes = parts[0].keyframe, parts[0].kind, parts[0].axes
    if len(parts) > 1:
        axes = ("R" if kind == "ome" else "Q") + axes
    if kind == "lsm":  # R is OME's letter for a position, which is P or, in a mosaic, M to LSM.
        axes = axes.replace("M" if "M" in axes else "P", "R")
    if _has_samples(parts[0]):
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


def _colour_space(part: TiffPageSeries) -> Literal["rgb", "cmyk"] | None:
    page = part.keyframe
    match page.photometric:
        case PHOTOMETRIC.MINISBLACK | PHOTOMETRIC.MINISWHITE | PHOTOMETRIC.PALETTE:
            return None
        case PHOTOMETRIC.RGB:
            return "rgb" if _has_samples(part) else None
        case PHOTOMETRIC.CFA | PHOTOMETRIC.LINEAR_RAW:
            name = PHOTOMETRIC(page.photometric).name
            raise UnsupportedError(f"its colours are {name}: {foreign.RAW.refusal}")
        case PHOTOMETRIC.YCBCR if page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
            return "rgb"  # The JPEG decoder converts.
        case PHOTOMETRIC.SEPARATED if page.samplesperpixel >= 4:
            return "cmyk"
    name = getattr(page.photometric, "name", str(page.photometric))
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
    return (
        table
        if tiff.is_imagej or tiff.is_lsm or tiff.is_fluoview or tiff.is_stk or is_ramp
        else None
    )


def _described(layout: Layout, tiff: TiffFile, parts: list[TiffPageSeries]) -> Layout:
    """With the file's description, if that is still true once the pages are written plainly."""
    part, text = parts[0], parts[0].keyframe.description
    if tiff.is_ome:
        xml = ome.fitting_description(tiff, parts)
        at = part.axes.index("R") if xml and part.kind == "mmstack" and "R" in part.axes else 0
        return replace(layout, description=xml, is_ome=xml is not None, position_axis=at)
    remark = "" if part.keyframe.is_shaped or part.keyframe.is_imagej else text
    if part.kind == "shaped":
        return replace(layout, description=text if len(parts) == 1 else "", remark=remark)
    is_one_slide = tiff.pages.first.is_svs and len(part) == 1
    is_true = part.kind in (*_PLAIN_KINDS, "imagej") or is_one_slide
    return replace(layout, description=text if is_true else None, remark=remark)


def _layout(tiff: TiffFile, part: TiffPageSeries) -> Layout:
    page = part.keyframe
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
        samples=planes if _has_samples(part) else None,
        alpha=page.extrasamples[-1] if page.extrasamples else EXTRASAMPLE.UNASSALPHA,
        white_is_zero=white_is_zero,
        inverted=white_is_zero and np.dtype(page.dtype).kind in "bu",
        lookup_table=_intensity_table(tiff, page),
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
