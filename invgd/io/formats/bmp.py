"""BMP."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from invgd.io.formats import pillow
from invgd.io.image import Image, from_samples
from invgd.io.limits import Limit


def read(path: Path, limit: Limit) -> Image:
    with BmpImageFile(path) as picture:
        pillow.check_header(picture, limit)
        return from_samples(pillow.samples_of(picture), pillow.metadata_of(picture))


def write(stream: BinaryIO, image: Image) -> None:
    picture = pillow.picture_of(image)
    if image.alpha is None:
        picture.save(stream, "BMP", **pillow.save_options(image._metadata))
    else:
        # Pillow writes a header under which readers ignore the fourth sample.
        import imagecodecs

        stream.write(imagecodecs.bmp_encode(np.array(picture.convert("RGBA"))))
