"""JPEG: grey, RGB and CMYK."""

import os
from pathlib import Path
from typing import BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from invgd import _checks as check
from invgd.io.formats import UnsupportedError, pillow
from invgd.io.image import Image, from_samples
from invgd.io.limits import Limit

# The markers that begin a frame. Each names the way in which it is coded.
_RARE_FRAMES = {0xF7: "JPEG-LS", 0xCB: "arithmetic lossless JPEG", 0xDE: "hierarchical JPEG"}
_FRAMES = {0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA, *_RARE_FRAMES}
# A segment holds 65,533 bytes, with its label. Only a profile may be spread over several.
_ROOM = {
    "exif": ("EXIF data", 65533),
    "xmp": ("XMP data", 65504),
    "comment": ("comment", 65533),
    "icc_profile": ("ICC profile", 255 * 65519),
}
_MOST_DPI = 65535


def read(path: Path, limit: Limit) -> Image:
    _require_ordinary(path)
    with JpegImageFile(path) as picture:
        pillow.check_header(picture, limit)
        # The decoder would make up the rest, but every 8×8 block takes at least one bit.
        if 8 * path.stat().st_size < picture.width * picture.height / 64:
            raise ValueError(f"too short for {picture.height}×{picture.width} pixels")
        native = {name: picture.info.get(name) for name in ("comment", "progressive")}
        return from_samples(pillow.samples_of(picture), pillow.metadata_of(picture, **native))


def write(stream: BinaryIO, image: Image) -> None:
    options = pillow.save_options(image._metadata) | image._metadata.native
    for key, (name, room) in _ROOM.items():
        if len(options.get(key) or b"") > room:
            check.warn(f"the {name} is too large for JPEG, and is left out")
            del options[key]
    if max(options.get("dpi", [0])) > _MOST_DPI:
        check.warn("the resolution is too high for JPEG, and is left out")
        del options["dpi"]
    # The input's own quality setting could throw away the detail that was just restored.
    pillow.picture_of(image).save(stream, "JPEG", quality=95, subsampling=0, **options)


def _require_ordinary(path: Path) -> None:
    """Pillow turns these kinds down in the words that it has for damage."""
    with path.open("rb") as stream:
        stream.seek(2)
        while len(start := stream.read(5)) == 5 and start[0] == 0xFF and start[1] not in _FRAMES:
            stream.seek(max(int.from_bytes(start[2:4]), 2) - 3, os.SEEK_CUR)
    if len(start) == 5 and start[0] == 0xFF:
        marker, bits = start[1], start[4]
        if kind := _RARE_FRAMES.get(marker) or (
            bits != 8 and 2 <= bits <= 16 and f"{bits}-bit JPEG"
        ):
            raise UnsupportedError(
                f"{kind} is not supported; convert it to TIFF, or load it in Python with "
                "imagecodecs.imread(path)"
            )
