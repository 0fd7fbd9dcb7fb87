"""`--memory`: whether an image fits, and how large its tiles may be."""

import math
from collections.abc import Sequence

import numpy as np

from invgd import io
from invgd.io import formats
from invgd.io.image import metadata_of
from invgd.jobs.allowance import allowance
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job
from invgd.jobs.options import Options

# At its peak, a method holds about this many arrays the size of its image.
_ARRAYS = {
    "denoise": {"auto": 9, "diffusion": 10, "hybrid": 20, "nonlocal": 35, "best": 22},
    "deblur": {"auto": 28, "descent": 28, "split": 30, "nonlocal": 55, "best": 45},
}
# More for denoising with a mask. Only a wide hole brings in multigrid, but any tile may hold one.
_ARRAYS_FOR_HOLES, _ARRAYS_FOR_MULTIGRID = 15, 220
_LEAST_WIDE_HOLE = 128**2  # In pixels, as one in a corner has them.
_ARRAYS_FOR_SMOOTH_PRIOR = 7  # In denoising.
# Larger tiles are no faster, and leave cores idle at the end, unless their overlap is wide.
_ENOUGH_PIXELS, _ENOUGH_OVERLAPS = 2048**2, 8
_SHORTEST_SIDE = 16
_DECODING_COST = 0.2  # Of a pixel, beside restoring it.


def budget(options: Options) -> int:
    """The bytes that pixels may take."""
    return options.memory or allowance(options.workers) // 2


def needs_tiles(image: io.Image, job: Job, options: Options) -> bool:
    """Raises if it does and a flag needs the image whole."""
    to_zarr = formats.by_extension(job.output) is formats.ZARR
    if options.resume and not to_zarr:
        raise ValueError("--resume needs a .zarr output")
    frames, values = Frames(image), math.prod(image.pixels.shape)
    need = 3 * values * max(image.pixels.dtype.itemsize, 4 * options.float)
    need += math.prod(frames.in_frame(frames.shape)) * bytes_per_value(image, options)
    is_large = need > budget(options) or values > options.max_pixels
    flag = next((f"--{f}" for f in ("blind", "report", "reference") if getattr(options, f)), None)
    if flag is None:
        return bool(is_large or to_zarr or options.scheduler)
    if options.scheduler or options.resume:
        raise ValueError(
            f"{flag} needs the whole image, so it goes with neither --scheduler nor --resume"
        )
    if need > budget(options):
        raise ValueError(
            f"{flag} needs the whole image at once: crop it, or give --memory {text(need)}"
        )
    return False


def bytes_per_value(
    image: io.Image, options: Options, *, in_tile: bool = False, is_smooth: bool = True
) -> int:
    """`is_smooth` is whether the prior for smooth images is chosen, or still may be."""
    arrays = _ARRAYS[options.command][options.method]
    if is_smooth and (options.command, options.method, options.noise) == (
        "denoise",
        "auto",
        "auto",
    ):
        arrays += _ARRAYS_FOR_SMOOTH_PRIOR
    missing = metadata_of(image).missing
    if (options.mask or missing) and options.command == "denoise":
        may_be_wide = missing >= _LEAST_WIDE_HOLE or (in_tile and options.mask)
        arrays += _ARRAYS_FOR_MULTIGRID if may_be_wide else _ARRAYS_FOR_HOLES
    dtype = image.pixels.dtype
    is_double = dtype.itemsize > (4 if dtype.kind == "f" else 2)
    return arrays * (8 if is_double else 4)


def tile_sides(
    grid: Sequence[int], overlap: Sequence[int], chunks: Sequence[int], cost: int, room: int
) -> list[int]:
    """Powers of two, for tiles that take at most `room` bytes at `cost` bytes a pixel.

    The side to halve is the one that wastes least, on overlap and on the input's `chunks`.
    """
    margins = 2 * np.array(overlap)

    def pixels(sides: Sequence[int], extra: Sequence[int] | int = 0) -> float:
        return float(np.minimum(margins + sides + extra, grid).prod(dtype=float))

    def work(sides: list[int]) -> float:
        return (pixels(sides) + _DECODING_COST * pixels(sides, chunks)) / math.prod(sides)

    sides = list(grid)
    while (is_too_large := cost * pixels(sides) > room) or math.prod(sides) > _ENOUGH_PIXELS:
        halves = [1 << max((side - 1).bit_length() - 1, 0) for side in sides]
        choices = [
            [*sides[:axis], half, *sides[axis + 1 :]]
            for axis, half in enumerate(halves)
            if half
            >= max(_SHORTEST_SIDE, overlap[axis] * (1 if is_too_large else _ENOUGH_OVERLAPS))
        ]
        if not choices and is_too_large:
            least = text(cost * pixels(sides))
            raise ValueError(f"the smallest tiles need --memory {least}, or fewer --workers")
        if not choices:
            break
        sides = min(choices, key=work)
    return sides


def text(size: float) -> str:
    """Rounded up, as `--memory` takes it."""
    return f"{math.ceil(size / 2**30)}G" if size > 2**32 else f"{math.ceil(size / 2**20)}M"
