"""How a user's image maps to the arrays that recipes work on.

Those are always shaped (channel, tile, *grid): a whole image is one tile, and a sample is many.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.operators._differences import checked_spacing
from invgd.sampling.lazy import gathered, is_lazy
from invgd.sampling.windows import spread_windows


class Pixels(NamedTuple):
    values: NDArray
    valid: NDArray | None  # Of the same shape; `None` if all are.


@dataclass(frozen=True)
class Layout:
    """An image's spatial sides, where its channels are, and its pixel spacing, the finest as 1."""

    grid: tuple[int, ...]
    channel_axis: int | None
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None, spacing: Any) -> "Layout":
        if channel_axis is not None:
            channel_axis = check.axis("channel_axis", channel_axis, len(shape))
        elif len(shape) == 3 and shape[-1] in (3, 4) and spacing is None:
            raise ValueError(
                f"image has shape {shape}, which looks like colour: pass channel_axis=-1, or "
                f"spacing=1 if it is a volume"
            )
        grid = tuple(int(side) for axis, side in enumerate(shape) if axis != channel_axis)
        if not 1 <= len(grid) <= 3:
            raise ValueError(
                f"image must have 1 to 3 spatial axes, got shape {shape} with "
                f"channel_axis={channel_axis}"
            )
        steps = checked_spacing(1.0 if spacing is None else spacing, len(grid))
        return cls(grid, channel_axis, tuple(step / min(steps) for step in steps))

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes of a working array."""
        return tuple(range(2, 2 + len(self.grid)))

    def with_channels(self, per_axis: Sequence[Any], for_channels: Any) -> tuple[Any, ...]:
        """One item for each axis of the image, from one for each spatial axis."""
        at = self.channel_axis
        return tuple(per_axis) if at is None else (*per_axis[:at], for_channels, *per_axis[at:])

    def full_mask(self, mask: Any, shape: tuple[int, ...]) -> Any:
        """`mask` as booleans in the image's shape. A Dask array stays lazy."""
        if mask is None:
            return None
        mask = mask if is_lazy(mask) else check.finite_array("mask", mask)
        if mask.shape == self.grid:
            mask = mask[self.with_channels([slice(None)] * len(self.grid), None)]
        elif mask.shape != shape:
            raise ValueError(f"mask has shape {mask.shape}, but the image has shape {shape}")
        return np.broadcast_to(mask if mask.dtype == bool else mask != 0, shape)

    def pixels(self, tiles: NDArray, valid: NDArray | None) -> Pixels:
        """Working views of a stack of images, and of their masks."""

        def arranged(stack: NDArray) -> NDArray:
            at = self.channel_axis
            return stack[None] if at is None else np.moveaxis(stack, at + 1, 0)

        return Pixels(arranged(tiles), None if valid is None or valid.all() else arranged(valid))

    def image(self, work: NDArray) -> NDArray:
        """One working tile as the user's image."""
        at = self.channel_axis
        return work[0, 0] if at is None else np.ascontiguousarray(np.moveaxis(work[:, 0], 0, at))

    def sample(self, image: Any, mask: Any, sides: Sequence[int], size: int) -> Pixels:
        """About `size` pixels in tiles spread over the image, or all of one that is small."""
        windows = [
            self.with_channels(w, slice(None)) for w in spread_windows(self.grid, sides, size)
        ]
        tiles, valid = gathered(image, windows), None if mask is None else gathered(mask, windows)
        if valid is not None and not valid.any():
            raise ValueError(
                "mask leaves no valid pixel in a sample of the image: crop the image to them"
            )
        return self.pixels(*check.weighted_data("image", tiles, "mask", valid))


def checked_image(
    image: Any, mask: Any, channel_axis: int | None, spacing: Any
) -> tuple[Layout, Any, Any]:
    """The layout, and the image and its full mask, checked as far as they are in memory."""
    if not is_lazy(image):
        shape = check.numeric_array("image", image).shape
        layout = Layout.of(shape, channel_axis, spacing)
        return layout, *check.weighted_data("image", image, "mask", layout.full_mask(mask, shape))
    if any(math.isnan(side) for side in image.shape):
        raise ValueError("image has chunks of unknown size: call image.compute_chunk_sizes() first")
    check.numeric_array("image", np.broadcast_to(np.zeros((), image.dtype), image.shape))
    layout = Layout.of(image.shape, channel_axis, spacing)
    mask = layout.full_mask(mask, image.shape)
    if np.ma.isMaskedArray(image._meta):
        from dask.array import ma

        known = ~ma.getmaskarray(image)
        image, mask = ma.getdata(image), known if mask is None else known & mask
    return layout, image, mask
