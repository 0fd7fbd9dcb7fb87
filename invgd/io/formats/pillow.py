"""What the formats that go through Pillow have in common.

They open files with Pillow's plugin classes: `PIL.Image.open` would apply a size limit of its own,
which can be changed only for the whole process.
"""

from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from invgd.io import orientation
from invgd.io.formats import UnsupportedError
from invgd.io.image import Image, Metadata, collapse_grey, to_samples
from invgd.io.limits import Limit


def check_header(picture: PIL.Image.Image, limit: Limit) -> None:
    bands = 3 if picture.mode == "P" else len(picture.getbands())
    limit.check((picture.height, picture.width, bands)[: 3 if bands > 1 else 2])
    if getattr(picture, "is_animated", False):
        raise UnsupportedError("it is an animation; save the frames as a TIFF stack")


def samples_of(picture: PIL.Image.Image) -> NDArray:
    if picture.mode == "P":
        return collapse_grey(np.array(picture.convert("RGB")))
    return np.array(picture)


def metadata_of(picture: PIL.Image.Image, **native: Any) -> Metadata:
    dpi = tuple(map(float, picture.info.get("dpi", (0, 0))))
    return Metadata(
        colour="cmyk" if picture.mode == "CMYK" else None,
        orientation=_orientation(picture),
        icc=picture.info.get("icc_profile"),
        exif=picture.info.get("exif"),
        xmp=picture.info.get("xmp"),
        dpi=(dpi[0], dpi[1]) if all(value > 0 for value in dpi) else None,
        native=native,
    )


def picture_of(image: Image) -> PIL.Image.Image:
    samples = to_samples(image)
    if samples.dtype == bool and samples.ndim > 2:
        samples = samples * np.uint8(255)
    if image._metadata.colour == "cmyk":
        return PIL.Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    return PIL.Image.fromarray(samples)


def save_options(metadata: Metadata) -> dict[str, Any]:
    exif = metadata.exif
    if exif and not exif.startswith(b"Exif"):
        exif = b"Exif\0\0" + exif  # WebP leaves out the marker that JPEG needs.
    options = {"icc_profile": metadata.icc, "exif": exif, "xmp": metadata.xmp, "dpi": metadata.dpi}
    return {name: value for name, value in options.items() if value}


def _orientation(picture: PIL.Image.Image) -> int:
    try:
        return int(picture.getexif().get(orientation.TAG, 1))
    except (SyntaxError, TypeError, ValueError):
        return 1  # Viewers, too, show a picture with unreadable EXIF data as it is stored.
