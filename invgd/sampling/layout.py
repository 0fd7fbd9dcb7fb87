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
from invgd.operators.differences import checked_spacing
from invgd.sampling.lazy import gathered, is_lazy
from invgd.sampling.windows import spread_windows

_TILE_SIDE = {1: 2304, 2: 48, 3: 16}
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 36 * 48**2, 1 << 20


class Pixels(NamedTuple):
    values: NDArray
    valid: NDArray | None  # Of the same shape; `None` if all are.

    def known(self) -> NDArray:
        """The valid values."""
        return self.values if self.valid is None else self.values[self.valid]

    def channels(self) -> list["Pixels"]:
        return [
            Pixels(values[None], None if self.valid is None else self.valid[channel][None])
            for channel, values in enumerate(self.values)
        ]

    def joined(self, other: "Pixels | None") -> "Pixels":
        """These tiles, and then the other's."""
        if other is None:
            return self
        values = np.concatenate([self.values, other.values], axis=1)
        if self.valid is None and other.valid is None:
            return Pixels(values, None)
        masks = [
            np.ones(p.values.shape, bool) if p.valid is None else p.valid for p in (self, other)
        ]
        return Pixels(values, np.concatenate(masks, axis=1))

    def without(self, left_out: NDArray) -> "Pixels":
        """The same values, with more of them not valid."""
        valid = np.broadcast_to(~left_out, self.values.shape)
        return Pixels(self.values, valid.copy() if self.valid is None else valid & self.valid)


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

    def whole(self, image: NDArray, mask: NDArray | None) -> Pixels:
        """Working views of one image, and of its mask."""
        return self.pixels(image[None], None if mask is None else mask[None])

    def image(self, work: NDArray) -> NDArray:
        """One working tile as the user's image."""
        at = self.channel_axis
        return work[0, 0] if at is None else np.ascontiguousarray(np.moveaxis(work[:, 0], 0, at))

    def overview(self, image: Any, mask: Any) -> Pixels:
        """Many small tiles, a fiftieth of a large image."""
        size = min(max(math.prod(self.grid) // 50, _SMALLEST_SAMPLE), _LARGEST_SAMPLE)
        return self.sample(image, mask, [_TILE_SIDE[len(self.grid)]] * len(self.grid), size)

    def sample(self, image: Any, mask: Any, sides: Sequence[int], size: int) -> Pixels:
        """About `size` pixels in tiles spread over the image, or all of one that is small."""
        sample = self.tiles(image, mask, spread_windows(self.grid, sides, size))
        if sample is None:
            raise ValueError(
                "mask leaves no valid pixel in a sample of the image: crop the image to them"
            )
        return sample

    def tiles(
        self, image: Any, mask: Any, places: Sequence[Sequence[slice]], *, strict: bool = True
    ) -> Pixels | None:
        """The tiles in these spatial windows, which have one shape; `None` if no pixel is valid.

        NaN and infinity are an error if `strict`, and else just not valid.
        """
        windows = [self.with_channels(place, slice(None)) for place in places]
        tiles, valid = gathered(image, windows), None if mask is None else gathered(mask, windows)
        if not strict and not (finite := np.isfinite(tiles)).all():
            valid = finite if valid is None else valid & finite
        if valid is not None and not valid.any():
            return None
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


def filled(values: NDArray, valid: NDArray | None) -> NDArray:
    """`values`, overwritten where they are not valid by the nearest valid one, or zero."""
    if valid is not None:
        from scipy.ndimage import distance_transform_edt

        for tile in np.ndindex(values.shape[:2]):
            if not valid[tile].any():
                values[tile] = 0
            elif not valid[tile].all():
                nearest = distance_transform_edt(
                    ~valid[tile], return_distances=False, return_indices=True
                )
                values[tile] = values[tile][tuple(nearest)]
    return values
