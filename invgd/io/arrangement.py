"""Putting an image's axes in the order that a format prescribes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from invgd import _checks as check
from invgd._checks import shape_text
from invgd.io.image import Image, calibration_of

T = TypeVar("T")


def arranged(image: Image, order: str, required: str = "YX") -> Image:
    """The image with its axes as in `order`, after any that `order` does not name.

    Such an unnamed axis is dropped if its length is one, and a `required` one is added.
    """
    lengths = zip(image.axes, image.pixels.shape, strict=True)
    kept = [letter for letter, side in lengths if letter in order or side > 1]
    axes = "".join(sorted([*kept, *(a for a in required if a not in kept)], key=order.find))
    alpha = image.alpha
    if alpha is not None:
        alpha = moved(alpha, image.axes.replace("S", ""), axes.replace("S", ""))
    calibration = calibration_of(image)
    metadata = replace(image._metadata, calibration=calibration)
    pixels = moved(image.pixels, image.axes, axes)
    return Image(pixels, axes, calibration.spacing(axes), alpha, metadata)


def moved(array: Any, axes: str, wanted: str) -> Any:
    """A view of a NumPy or Dask array under other axes. Those that come or go have length one."""
    if axes == wanted:
        return array
    # A letter may stand twice, as Q does. Its long axes are then the ones to keep.
    unused = sorted(range(len(axes)), key=lambda axis: array.shape[axis] == 1)
    sources = []
    for letter in wanted:
        sources.append(next((axis for axis in unused if axes[axis] == letter), None))
        unused = [axis for axis in unused if axis != sources[-1]]
    array = array.transpose([*unused, *(axis for axis in sources if axis is not None)])
    return array[*[0] * len(unused), *(None if axis is None else slice(None) for axis in sources)]


def reordered(items: Sequence[T], axes: str, wanted: str, new: T) -> list[T]:
    """From an item for each of `axes`, one for each of `wanted`."""
    if axes == wanted:
        return list(items)
    return [items[axes.index(letter)] if letter in axes else new for letter in wanted]


def long_axes(image: Image, but: str) -> str:
    """The letters of the axes longer than one, apart from these."""
    lengths = zip(image.axes, image.pixels.shape, strict=True)
    return "".join(letter for letter, side in lengths if side > 1 and letter not in but)


def with_named_axes(image: Image) -> Image:
    """For a format in which every axis has a meaning, unknown ones take those that are free."""
    axes, free = list(image.axes), [letter for letter in "TCZ" if letter not in image.axes]
    for axis in reversed(range(len(axes))):
        if axes[axis] == "Q" and image.pixels.shape[axis] > 1 and free:
            axes[axis] = free.pop()
    if (named := "".join(axes)) == image.axes:
        return image
    check.warn(
        f"the {shape_text(image.pixels.shape)} axes are not named; they are written as {named}"
    )
    metadata = replace(image._metadata, calibration=calibration_of(image))
    return replace(image, axes=named, spacing=None, _metadata=metadata)
