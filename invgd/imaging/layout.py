"""How a user's image maps to the arrays that recipes work on.

Those are always shaped (channel, tile, *grid): a whole image is one tile, and a sample is many.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.problem import checked_data
from invgd.operators._differences import checked_spacing


class Pixels(NamedTuple):
    values: NDArray
    valid: NDArray | None  # Of the same shape; `None` if all are.


def is_lazy(image: Any) -> bool:
    """Whether `image` is a Dask array, without importing Dask."""
    return isinstance(image, getattr(sys.modules.get("dask.array"), "Array", ()))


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
        return np.broadcast_to(mask != 0, shape)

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
        windows = [self.with_channels(w, slice(None)) for w in self._windows(sides, size)]

        def gathered(array: Any) -> NDArray:
            return np.asarray(np.stack([array[window] for window in windows]))

        tiles, valid = gathered(image), None if mask is None else gathered(mask)
        if valid is not None and not valid.any():
            raise ValueError(
                "mask leaves no valid pixel in a sample of the image: crop the image to them"
            )
        return self.pixels(*checked_data("image", tiles, "mask", valid))

    def _windows(self, sides: Sequence[int], size: int) -> list[list[slice]]:
        if math.prod(self.grid) <= 1.5 * size:
            return [[slice(None)] * len(self.grid)]
        tile = np.minimum(sides, self.grid)
        count = max(1, round(size / tile.prod()))
        # Multiples of irrational steps cover the image evenly without falling in step with it.
        steps = np.array([(np.sqrt(5) - 1) / 2, np.sqrt(2) - 1])[: len(tile) - 1]
        numbers = np.arange(count)[:, None] + 0.5
        places = np.empty((count, len(tile)))
        places[:, np.argsort(self.grid)[::-1]] = np.hstack([numbers / count, numbers * steps % 1])
        corners = (places * (self.grid - tile + 1)).astype(int)
        return [list(map(slice, corner.tolist(), (corner + tile).tolist())) for corner in corners]


def checked_image(
    image: Any, mask: Any, channel_axis: int | None, spacing: Any
) -> tuple[Layout, Any, Any]:
    """The layout, and the image and its full mask, checked as far as they are in memory."""
    if is_lazy(image):
        check.numeric_array(
            "image", np.broadcast_to(np.zeros((), image.dtype), _known(image.shape))
        )
    else:
        check.numeric_array("image", image)
    layout = Layout.of(np.shape(image), channel_axis, spacing)
    mask = layout.full_mask(mask, np.shape(image))
    return (
        (layout, image, mask)
        if is_lazy(image)
        else (layout, *checked_data("image", image, "mask", mask))
    )


def _known(shape: tuple[int, ...]) -> tuple[int, ...]:
    if any(math.isnan(side) for side in shape):
        raise ValueError("image has chunks of unknown size: call image.compute_chunk_sizes() first")
    return shape
