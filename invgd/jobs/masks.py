"""`--mask`: which pixels are known, read a window at a time."""

import math
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd import io
from invgd.io.files import open_within
from invgd.io.image import SPATIAL_AXES, shape_text
from invgd.io.limits import Limit
from invgd.io.windowed import Window, Windowed, shape_of
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job


def mask_file(job: Job, args: Namespace) -> str | None:
    return None if args.mask is None or args.mask.lower() == "nan" else str(job.path(args.mask))


def open_mask(job: Job, image: io.Image, args: Namespace) -> Windowed | None:
    """True at the valid pixels, in the image's shape. It is on disk if the image is."""
    if args.mask is None:
        return None
    shape = image.pixels.shape
    if (file := mask_file(job, args)) is None:
        return Windowed(partial(_finite, image.pixels), shape, bool)
    limit = Limit(max(args.max_pixels, math.prod(shape)))
    on_disk = open_within(file, limit) if isinstance(image.pixels, Windowed) else None
    mask = on_disk or io.read(file, max_pixels=args.max_pixels)
    return Windowed(partial(_valid, mask, _axes_of(mask, Frames(image))), shape, bool)


def require_known(pixels: NDArray, name: str = "the image") -> None:
    check.require_finite(name, pixels, "; --mask nan fills them in")


def _axes_of(mask: io.Image, frames: Frames) -> list[int]:
    """The axes of the image that a mask has: those of all of it, of one frame or of one plane."""
    shape = mask.pixels.shape[: -1 if mask._metadata.colour == "rgb" else None]
    for letters in (frames.axes, frames.axes.replace("S", ""), SPATIAL_AXES, "YX"):
        kept = [axis for axis, letter in enumerate(frames.axes) if letter in letters]
        if shape == tuple(frames.shape[axis] for axis in kept):
            return kept
    raise ValueError(
        f"the mask is {shape_text(shape)}, but the image is {shape_text(frames.shape)}"
    )


def _finite(pixels: Any, window: Window) -> NDArray:
    return np.isfinite(pixels[window])


def _valid(mask: io.Image, kept: list[int], window: Window) -> NDArray:
    own = tuple(window[axis] for axis in kept)
    valid = np.nan_to_num(mask.pixels[own]) != 0
    if mask._metadata.colour == "rgb":
        valid = valid.any(axis=-1)
    if mask.alpha is not None:
        valid &= mask.alpha[own] > 0
    missing = tuple(axis for axis in range(len(window)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(valid, missing), shape_of(window))
