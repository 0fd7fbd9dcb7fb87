"""Writing TIFF, in the layout of the file that the pixels came from."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from tifffile import DATATYPE, EXTRASAMPLE, imwrite

from invgd import _checks as check
from invgd.io import orientation
from invgd.io.formats.tiff.layout import XMP_TAG, Layout
from invgd.io.formats.tiff.microscopy import standalone_ome
from invgd.io.image import Image, Metadata, to_samples

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_LARGEST_PIECE, _TILE = 2048**2, (256, 256)
_COLOUR_SPACES = {"rgb": ("rgb", 3), "cmyk": ("separated", 4), None: ("minisblack", 1)}


def write(stream: BinaryIO, image: Image) -> None:
    """The pixels may be a Dask array, which is then computed a piece at a time."""
    layout = image._metadata.native.get("layout")
    if layout is None:
        image, layout = _arrange(image)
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
        **_description(image, layout),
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


def _arrange(image: Image) -> tuple[Image, Layout]:
    """Pixels from elsewhere as TIFF wants them: each page a picture, with its samples last."""
    axes, metadata = image.axes, image._metadata
    order = sorted(range(len(axes)), key=lambda i: "YXS".find(axes[i]))
    axes, pixels = "".join(axes[i] for i in order), image.pixels.transpose(order)
    if axes.endswith("YXS") and pixels.shape[-1] == 3:
        metadata = replace(metadata, colour="rgb")
    has_samples = (axes.endswith("YXS") and pixels.shape[-1] > 1) or image.alpha is not None
    options = {"resolution": metadata.dpi, "resolutionunit": "inch"} if metadata.dpi else {}
    layout = Layout(samples="contig" if has_samples else None, options=options)
    return replace(image, pixels=pixels, axes=axes, _metadata=metadata), layout


def _description(image: Image, layout: Layout) -> dict[str, Any]:
    if layout.description is None:
        is_stack = len(image.axes.removesuffix("S")) > 2
        return {"metadata": {"axes": image.axes} if is_stack else None}
    if layout.is_ome:
        description = standalone_ome(layout.description, image.pixels.dtype)
    else:
        # tifffile's own mark for a stack with a single directory no longer holds.
        description = layout.description.replace(', "truncated": true', "").encode()
    return {"description": description or None, "metadata": None}


def _tags(metadata: Metadata) -> list[tuple[Any, ...]]:
    tags: list[tuple[Any, ...]] = []
    if metadata.orientation != 1:
        tags.append((orientation.TAG, DATATYPE.SHORT, 1, metadata.orientation, False))
    if metadata.xmp:
        tags.append((XMP_TAG, DATATYPE.BYTE, len(metadata.xmp), metadata.xmp, True))
    return tags
