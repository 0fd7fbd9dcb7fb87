"""Writing TIFF, in the layout of the file that the pixels came from."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from tifffile import DATATYPE, EXTRASAMPLE, imwrite

from invgd import _checks as check
from invgd.io import orientation
from invgd.io.formats.tiff.layout import XMP_TAG, Layout
from invgd.io.formats.tiff.microscopy import standalone_ome
from invgd.io.image import Image, Metadata, to_samples

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_COLOUR_SPACES = {"rgb": ("rgb", 3), "cmyk": ("separated", 4), None: ("minisblack", 1)}


def write(stream: BinaryIO, image: Image) -> None:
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
        samples,
        byteorder=layout.byteorder,
        bigtiff=layout.bigtiff or samples.nbytes > _CLASSIC_TIFF_BYTES,
        photometric=photometric,
        planarconfig=planes,
        extrasamples=extras or None,
        colormap=table,
        compression=layout.compression,
        predictor=layout.predictor,
        tile=layout.tile,
        iccprofile=image._metadata.icc,
        extratags=[*layout.tags, *_tags(image._metadata)],
        ome=False,
        **layout.options,
        **_description(image, layout),
    )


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
