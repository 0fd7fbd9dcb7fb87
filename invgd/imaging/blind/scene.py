"""The pixels that the kernel is found on: one grey crop with strong edges in every direction."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd._kernels.fft import fast_size
from invgd.noise.field import Field
from invgd.sampling.layout import Pixels, filled

_FEWEST_PIXELS = 100
_LEAST_NOISE = 0.01  # Of the standard deviation.
_LEAST_CROP_SIDE = 400
_CROP_SIDE_IN_KERNELS = 7
# Fewer pixels at the maximum are chance. More are a white background, whose edges are needed.
_FEWEST_CLIPPED, _MOST_CLIPPED_SHARE = 4, 0.15
# In their weakest direction, edges must have this power against noise, and against the strongest.
_LEAST_OVER_NOISE, _LEAST_OVER_STRONGEST = 3.0, 0.005
_HEIGHT_PER_RISE = 4.7  # Makes the unit near the standard deviation of an ordinary photograph.


@dataclass(frozen=True, eq=False)
class Scene:
    """Grey values and their noise level, in units of a typical edge's height."""

    values: NDArray
    valid: NDArray
    noise: float

    @classmethod
    def of(
        cls,
        pixels: Pixels,
        size: tuple[int, ...],
        field: Field,
        saturation: float | str | None,
    ) -> "Scene | None":
        """The best part of a picture for a kernel of this size; `None` if it has no use."""
        channels = pixels.values[:, 0]
        valid: NDArray = np.ones(channels.shape[1:], bool)
        if pixels.valid is not None:
            valid &= pixels.valid[:, 0].all(axis=0)
        valid &= ~_highlights(channels, valid, saturation)
        window = _best_window(channels, valid, max(size))
        grey, valid = channels[:, *window].mean(axis=0, dtype=float), valid[window]
        if not valid.any() or np.ptp(grey[valid]) == 0:
            return None

        spread = grey[valid].std()
        grey = (grey - grey[valid].mean()) / spread
        drawn = field.draw(channels[:, None, *window])[:, 0].mean(axis=0)
        noise = field.sigma * float(drawn[valid].std()) / spread
        grey = filled(grey[None, None], valid[None, None])[0, 0]
        height = _edge_height(grey, valid, noise, max(size))
        return cls((grey / height).astype(np.float32), valid, noise / height) if height else None

    def reduced(self, factor: float) -> "Scene":
        """The scene with pixels `factor` times as wide."""
        if factor == 1:
            return self
        shape = [max(int((side - 1) / factor) + 1, 2) for side in self.values.shape]
        smooth = ndimage.gaussian_filter(self.values, (factor - 1) / 2)
        values, valid = (
            ndimage.affine_transform(array, factor * np.eye(2), 0, shape, None, order, "nearest")
            for array, order in ((smooth, 3), (self.valid, 0))
        )
        return Scene(values, valid if valid.any() else ~valid, self.noise / factor)

    def padded(self, size: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        """Values and validity, with a margin of missing data for a kernel of this size."""
        sides = zip(self.values.shape, size, strict=True)
        extra = [fast_size(side + reach - 1) - side for side, reach in sides]
        margins = [(n // 2, n - n // 2) for n in extra]
        return np.pad(self.values, margins, mode="edge"), np.pad(self.valid, margins)


def _highlights(channels: NDArray, valid: NDArray, saturation: float | str | None) -> NDArray:
    """Clipped lights and their rims, which look sharp however blurred the picture is."""
    if saturation is None:
        return np.zeros_like(valid)
    brightest = channels.max(axis=0)
    level = brightest.max(where=valid, initial=-np.inf) if saturation == "auto" else saturation
    clipped = valid & (brightest >= level)
    if _FEWEST_CLIPPED <= np.count_nonzero(clipped) <= _MOST_CLIPPED_SHARE * valid.sum():
        return ndimage.maximum_filter(clipped, 3)
    return np.zeros_like(valid)


def _best_window(channels: NDArray, valid: NDArray, length: int) -> tuple[slice, ...]:
    """The window whose edges are strongest in their weakest direction."""
    sides = np.minimum(max(_LEAST_CROP_SIDE, _CROP_SIDE_IN_KERNELS * length), valid.shape)
    if valid.size <= 1.5 * sides.prod():
        return slice(None), slice(None)
    # Blocks near the blur's size average away the noise, and the fine texture that blur destroys.
    block = max(length // 4, min(4, min(valid.shape) // 2))
    rows, columns = (side // block for side in valid.shape)

    def blocks(array: NDArray) -> NDArray:
        whole = array[..., : rows * block, : columns * block]
        return whole.reshape(-1, rows, block, columns, block).mean(axis=(0, 2, 4), dtype=float)

    slopes = np.array(np.gradient(blocks(channels))) * ndimage.minimum_filter(blocks(valid) == 1, 3)
    down, across = slopes / (np.abs(slopes).max() or 1)
    yy, xy, xx = (
        ndimage.uniform_filter(product, sides // block, mode="constant")
        for product in (down * down, down * across, across * across)
    )
    weakest = yy + xx - np.hypot(yy - xx, 2 * xy)
    centre = block * np.array(np.unravel_index(weakest.argmax(), weakest.shape))
    corner = np.clip(centre - sides // 2, 0, valid.shape - sides)
    return tuple(map(slice, corner, corner + sides))


def _edge_height(grey: NDArray, valid: NDArray, noise: float, length: int) -> float:
    """The height of a typical edge, whatever the blur; zero if edges cannot tell a kernel."""
    width = max(length / 8, 1.5)
    slopes = np.array([ndimage.gaussian_filter(grey, width, order) for order in ((1, 0), (0, 1))])
    inside = (slice(math.ceil(2 * width), -math.ceil(2 * width)),) * 2
    slopes = slopes[:, *inside][:, valid[inside]]
    if slopes.shape[1] < _FEWEST_PIXELS:
        return 0.0
    # The covariance leaves out the mean slope: a ramp looks the same under any blur.
    weakest, strongest = np.linalg.eigvalsh(np.cov(slopes))
    of_noise = max(noise, _LEAST_NOISE) ** 2 / (8 * math.pi * width**4)
    if weakest < max(_LEAST_OVER_NOISE * of_noise, _LEAST_OVER_STRONGEST * strongest):
        return 0.0
    return _HEIGHT_PER_RISE * width * math.sqrt(weakest + strongest)
