"""Which pixels are known, by `--mask` and by the file's own NaN, read a window at a time."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd import io
from invgd._checks import shape_text
from invgd.io.files import open_within
from invgd.io.image import SPATIAL_AXES, metadata_of, with_metadata
from invgd.io.limits import Limit
from invgd.io.windowed import Window, Windowed, mapped, shape_of, slabs
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job
from invgd.jobs.options import Options

_FIRST_LOOK = 1 << 16  # Values. Most frames show their data at once.


def mask_file(job: Job, options: Options) -> str | None:
    return (
        None
        if options.mask is None or options.mask.lower() == "nan"
        else str(job.path(options.mask))
    )


def with_missing_counted(image: io.Image) -> io.Image:
    pixels, metadata = image.pixels, metadata_of(image)
    if not metadata.nan_is_missing or pixels.dtype.kind != "f":
        return image
    missing = sum(np.count_nonzero(~np.isfinite(pixels[window])) for window in slabs(pixels.shape))
    return with_metadata(image, missing=int(missing))


@dataclass(frozen=True)
class Masks:
    """Each is in the image's shape, and on disk if the image is."""

    #: True at the pixels that are data.
    valid: Windowed | None = None
    #: True where the file has no data and `--mask` does not ask for them. The result has none.
    gaps: Windowed | None = None
    #: The numbers of the frames in which the file has no data at all.
    blank: frozenset[int] = frozenset()


def open_masks(job: Job, image: io.Image, options: Options) -> Masks:
    shape, file = image.pixels.shape, mask_file(job, options)
    finite = Windowed(partial(_finite, image.pixels), shape, bool)
    given = _from_file(file, image, options) if file else None
    if not metadata_of(image).missing:
        return Masks(given or (finite if options.mask else None))

    frames = Frames(image)
    count = len(frames.labels())
    blank = frozenset(number for number in range(count) if not _has_any(finite, frames, number))
    if len(blank) == count:
        raise ValueError("every pixel is NaN, so there are no data")
    if blank:
        check.warn(f"{len(blank)} of the {count} frames have no data, and stay NaN")
    if options.mask and not file:
        return Masks(finite, None, blank)
    check.warn("the pixels that are NaN are left out, and stay NaN; --mask nan fills them in")
    missing = mapped(finite, np.logical_not)
    return Masks(_both(finite, given), _both(missing, given), blank)


def require_known(pixels: NDArray, name: str = "the image") -> None:
    check.require_finite(name, pixels, "; --mask nan fills them in")


def _from_file(file: str, image: io.Image, options: Options) -> Windowed:
    shape = image.pixels.shape
    limit = Limit(max(options.max_pixels, math.prod(shape)))
    on_disk = open_within(file, limit) if isinstance(image.pixels, Windowed) else None
    mask = on_disk or io.read(file, max_pixels=options.max_pixels)
    own, wanted = metadata_of(mask).directions, metadata_of(image).directions
    if own and wanted and own != wanted:
        raise ValueError(f"the mask is stored as {own}, but the image as {wanted}; reorient one")
    return Windowed(partial(_valid, mask, _axes_of(mask, Frames(image))), shape, bool)


def _has_any(mask: Windowed, frames: Frames, number: int) -> bool:
    windows = slabs(frames.in_frame(frames.shape), _FIRST_LOOK)
    return any(mask[frames.locate(number, window)].any() for window in windows)


def _both(first: Windowed, second: Windowed | None) -> Windowed:
    return Windowed(partial(_in_both, first, second), first.shape, bool) if second else first


def _in_both(first: Windowed, second: Windowed, window: Window) -> NDArray:
    return first[window] & second[window]


def _axes_of(mask: io.Image, frames: Frames) -> list[int]:
    """The axes of the image that a mask has: those of all of it, of one frame or of one plane."""
    shape = mask.pixels.shape[: -1 if _is_in_colour(mask) else None]
    for letters in (frames.axes, frames.axes.replace("S", ""), SPATIAL_AXES, "YX"):
        kept = [axis for axis, letter in enumerate(frames.axes) if letter in letters]
        if shape == tuple(frames.shape[axis] for axis in kept):
            return kept
    raise ValueError(
        f"the mask is {shape_text(shape)}, but the image is {shape_text(frames.shape)}"
    )


def _is_in_colour(mask: io.Image) -> bool:
    return metadata_of(mask).colour == "rgb" and mask.axes.endswith("S")


def _finite(pixels: Any, window: Window) -> NDArray:
    return np.isfinite(pixels[window])


def _valid(mask: io.Image, kept: list[int], window: Window) -> NDArray:
    own = tuple(window[axis] for axis in kept)
    valid = np.nan_to_num(mask.pixels[own]) != 0
    if _is_in_colour(mask):
        valid = valid.any(axis=-1)
    if mask.alpha is not None:
        valid &= mask.alpha[own] > 0
    missing = tuple(axis for axis in range(len(window)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(valid, missing), shape_of(window))
