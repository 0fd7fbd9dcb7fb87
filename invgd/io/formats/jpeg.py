"""JPEG: grey, RGB and CMYK."""

from pathlib import Path
from typing import BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from invgd.io.formats import pillow
from invgd.io.image import Image, from_samples
from invgd.io.limits import Limit


def read(path: Path, limit: Limit) -> Image:
    with JpegImageFile(path) as picture:
        pillow.check_header(picture, limit)
        # The decoder would make up the rest, but every 8×8 block takes at least one bit.
        if 8 * path.stat().st_size < picture.width * picture.height / 64:
            raise ValueError(f"too short for {picture.height}×{picture.width} pixels")
        native = {name: picture.info.get(name) for name in ("comment", "progressive")}
        return from_samples(pillow.samples_of(picture), pillow.metadata_of(picture, **native))


def write(stream: BinaryIO, image: Image) -> None:
    # The input's own quality setting could throw away the detail that was just restored.
    options = pillow.save_options(image._metadata) | image._metadata.native
    pillow.picture_of(image).save(stream, "JPEG", quality=95, subsampling=0, **options)
