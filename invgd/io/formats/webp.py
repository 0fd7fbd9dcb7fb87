"""WebP, always written losslessly."""

from pathlib import Path
from typing import BinaryIO

from PIL.WebPImagePlugin import WebPImageFile

from invgd.io.formats import pillow
from invgd.io.image import Image, from_samples
from invgd.io.limits import Limit


def read(path: Path, limit: Limit) -> Image:
    with WebPImageFile(path) as picture:
        pillow.check_header(picture, limit)
        return from_samples(pillow.samples_of(picture), pillow.metadata_of(picture))


def write(stream: BinaryIO, image: Image) -> None:
    # `exact` keeps the colours under transparent pixels.
    options = pillow.save_options(image._metadata)
    pillow.picture_of(image).save(stream, "WEBP", lossless=True, exact=True, **options)
