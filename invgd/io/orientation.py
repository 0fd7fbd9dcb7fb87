"""EXIF orientation: pixels are restored the way that a viewer shows them."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd.io.image import Image

TAG = 274

# From stored to upright: swap rows with columns, then reverse these axes.
_TURNS = {
    2: (False, "X"),
    3: (False, "YX"),
    4: (False, "Y"),
    5: (True, ""),
    6: (True, "X"),
    7: (True, "YX"),
    8: (True, "Y"),
}
_INVERSES = {6: 8, 8: 6}


def upright(image: Image) -> Image:
    return _turn(image, image._metadata.orientation)


def as_stored(image: Image) -> Image:
    orientation = image._metadata.orientation
    return _turn(image, _INVERSES.get(orientation, orientation))


def forget(image: Image) -> Image:
    """An upright image without the tags that would make a viewer turn it again."""
    metadata, exif = image._metadata, None
    if metadata.orientation not in _TURNS:
        return image
    if metadata.exif:
        from PIL.Image import Exif

        tags = Exif()
        tags.load(metadata.exif)
        tags[TAG] = 1
        exif = tags.tobytes()
    dpi = metadata.dpi[::-1] if metadata.dpi and _TURNS[metadata.orientation][0] else metadata.dpi
    return replace(image, _metadata=replace(metadata, orientation=1, exif=exif, xmp=None, dpi=dpi))


def _turn(image: Image, orientation: int) -> Image:
    if orientation not in _TURNS:
        return image
    swap, reverse = _TURNS[orientation]

    def turn(array: NDArray) -> NDArray:
        if swap:
            array = array.swapaxes(image.axes.index("Y"), image.axes.index("X"))
        return np.flip(array, tuple(image.axes.index(letter) for letter in reverse))

    spacing = image.spacing
    if spacing and swap:
        spacing = (*spacing[:-2], spacing[-1], spacing[-2])
    alpha = None if image.alpha is None else turn(image.alpha)
    return replace(image, pixels=turn(image.pixels), alpha=alpha, spacing=spacing)
