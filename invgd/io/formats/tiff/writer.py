"""Writing TIFF, in the layout of the file that the pixels came from."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from tifffile import DATATYPE, EXTRASAMPLE, imwrite

from invgd import _checks as check
from invgd.io import orientation
from invgd.io.formats.tiff import ome
from invgd.io.formats.tiff.layout import XMP_TAG, Layout
from invgd.io.image import Image, Metadata, calibration_of, to_samples

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_LARGEST_PIECE, _TILE = 2048**2, (256, 256)
_COLOUR_SPACES = {"rgb": ("rgb", 3), "cmyk": ("separated", 4), None: ("minisblack", 1)}


def write(stream: BinaryIO, image: Image) -> None:
    """The pixels may be a Dask array, which is then computed a piece at a time."""
    image, layout = _laid_out(image)
    if layout.has_exif:
        check.warn("the camera's EXIF and GPS blocks cannot be written to TIFF, and are left out")

    photometric, colours = _COLOUR_SPACES[image._metadata.colour]
    table = layout.lookup_table if image.pixels.dtype.kind == "u" else None
    if table is not None:
        photometric = "palette"
    elif layout.inverted and image.pixels.dtype.kind in "bu":
        photometric, image = "miniswhite", replace(image, pixels=~image.pixels)
    elif layout.white_is_zero and not layout.inverted:
        photometric = "miniswhite"

    samples = np.atleast_2d(to_samples(image))
    planes = layout.samples or ("contig" if colours > 1 else None)
    extras: list[int] = [EXTRASAMPLE.UNSPECIFIED] * (samples.shape[-1] - colours if planes else 0)
    if image.alpha is not None:
        extras[-1] = layout.alpha
    if planes and samples.dtype == bool:
        samples = samples * np.uint8(255)  # Bits are packed for one sample only.
    if planes == "separate":
        samples = np.moveaxis(samples, -1, -3)

    imwrite(
        stream,
        byteorder=layout.byteorder,
        bigtiff=layout.bigtiff or samples.nbytes > _CLASSIC_TIFF_BYTES,
        photometric=photometric,
        planarconfig=planes,
        extrasamples=extras or None,
        colormap=table,
        compression=layout.compression,
        predictor=layout.predictor,
        iccprofile=image._metadata.icc,
        extratags=[*layout.tags, *_tags(image._metadata)],
        ome=False,
        **_data(samples, layout.tile, planes),
        **layout.options,
        **_description(image, layout, samples, planes),
    )


def _data(samples: Any, tile: tuple[int, ...] | None, planes: str | None) -> dict[str, Any]:
    if isinstance(samples, np.ndarray):
        return {"data": samples, "tile": tile}
    outer = samples.ndim - (3 if planes == "contig" else 2)
    if tile is None and samples.shape[outer] * samples.shape[outer + 1] > _LARGEST_PIECE:
        tile = _TILE
    if tile is None:
        pages = np.ndindex(samples.shape[: outer - (planes == "separate")])
        pieces: Iterator[NDArray] = (np.asarray(samples[page]) for page in pages)
    else:
        pieces = _tiles(samples, outer, *tile)
    described = {"shape": samples.shape, "dtype": samples.dtype, "buffersize": _LARGEST_PIECE}
    return {"data": pieces, "tile": tile, **described}


def _tiles(samples: Any, outer: int, height: int, width: int) -> Iterator[NDArray]:
    """In the file's order, computed a run of tiles at a time."""
    run = width * max(1, _LARGEST_PIECE // (height * width))
    tops, lefts = range(0, samples.shape[outer], height), range(0, samples.shape[outer + 1], run)
    for plane, top, left in itertools.product(np.ndindex(samples.shape[:outer]), tops, lefts):
        piece = np.asarray(samples[*plane, top : top + height, left : left + run])
        yield from (piece[:, x : x + width] for x in range(0, piece.shape[1], width))


def _laid_out(image: Image) -> tuple[Image, Layout]:
    """The pixels in the order of their pages. A layout with no description is to get a new one."""
    metadata = image._metadata
    options = {"resolution": metadata.dpi, "resolutionunit": "inch"} if metadata.dpi else {}
    layout = metadata.native.get("layout") or Layout(options=options)
    wants_ome = metadata.native.get("wants_ome", False)
    if layout.is_ome:
        order = sorted(range(image.pixels.ndim), key=lambda axis: axis != layout.position_axis)
        pixels = image.pixels.transpose(order)
        return replace(image, pixels=ome.in_its_type(pixels)), layout
    if layout.description is not None and not wants_ome:
        return image, layout

    image = _with_samples_last(ome.in_order(image) if wants_ome else image)
    has_samples = image.axes.endswith("YXS") and image.pixels.shape[-1] > 1
    samples = (layout.samples or "contig") if has_samples or image.alpha is not None else None
    calibration = calibration_of(image)
    is_calibrated = bool(calibration.sizes or calibration.channels)
    is_ome = wants_ome or (bool(is_calibrated or layout.remark) and ome.fits_as_it_is(image))
    if is_calibrated and not is_ome:
        check.warn("the voxel size and channel names are left out; a name in .ome.tif keeps them")
    return image, replace(layout, samples=samples, description=None, is_ome=is_ome)


def _with_samples_last(image: Image) -> Image:
    """As TIFF wants it: each page a picture, and then its samples."""
    order = sorted(range(len(image.axes)), key=lambda i: "YXS".find(image.axes[i]))
    axes, pixels = "".join(image.axes[i] for i in order), image.pixels.transpose(order)
    colour = image._metadata.colour if axes.endswith("YXS") else None
    if axes.endswith("YXS") and pixels.shape[-1] == 3:
        colour = "rgb"
    metadata = replace(image._metadata, colour=colour)
    return replace(image, pixels=pixels, axes=axes, _metadata=metadata)


def _description(image: Image, layout: Layout, samples: Any, planes: str | None) -> dict[str, Any]:
    if layout.description is not None and layout.is_ome:
        pages = math.prod(samples.shape[: -3 if planes else -2])
        return {
            "description": ome.standalone(layout.description, samples.dtype, pages),
            "metadata": None,
        }
    if layout.description is not None:
        # tifffile's own mark for a stack with a single directory no longer holds.
        text = layout.description.replace(', "truncated": true', "")
        return {"description": text.encode() or None, "metadata": None}

    inner = {"separate": "SYX", "contig": "YXS"}.get(str(planes))
    axes = image.axes.removesuffix("S").removesuffix("YX") + inner if inner else image.axes
    shaped = None if image.axes in ("X", "YX", "YXS") else {"axes": axes}
    if not layout.is_ome:
        return {"description": layout.remark.encode() or None, "metadata": shaped}
    # OME drops an axis of length one, so tifffile's own description follows to keep the shape.
    keeps_shape = 1 in image.pixels.shape and not image._metadata.native.get("wants_ome")
    xml = ome.new_description(image, samples, planes, layout.remark)
    return {"description": xml, "metadata": shaped if keeps_shape else None}


def _tags(metadata: Metadata) -> list[tuple[Any, ...]]:
    tags: list[tuple[Any, ...]] = []
    if metadata.orientation != 1:
        tags.append((orientation.TAG, DATATYPE.SHORT, 1, metadata.orientation, False))
    if metadata.xmp:
        tags.append((XMP_TAG, DATATYPE.BYTE, len(metadata.xmp), metadata.xmp, True))
    return tags
