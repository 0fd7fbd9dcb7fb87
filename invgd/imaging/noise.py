"""The noise level of an image, measured on a sample of it."""

import math
from typing import Any

from invgd.imaging.layout import Layout, Pixels, checked_image
from invgd.solvers._noise import noise_level, rough_noise_level

_TILE_SIDE = {1: 2304, 2: 48, 3: 16}
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 36 * 48**2, 1 << 20


def estimate_noise(image: Any, channel_axis: int | None = None, *, spacing: Any = None) -> float:
    """The standard deviation of white noise in a signal, an image or a volume, in its own units.

    It is measured where the image is calmest, leaving out clipped and constant areas. Noise that
    is correlated between pixels, as after JPEG compression or demosaicing, reads low.

    Args:
        image: With one to three spatial axes. It may be a Dask array or a masked array.
        channel_axis: The axis of colour channels, which are taken to share one noise level.
        spacing: Any value marks an array with 3 or 4 entries on its last axis as a volume.

    >>> import numpy as np
    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256))))
    5
    """
    layout, image, mask = checked_image(image, None, channel_axis, spacing)
    return measure(spread_sample(layout, image, mask))[0]


def spread_sample(layout: Layout, image: Any, mask: Any) -> Pixels:
    """Many small tiles, a fiftieth of a large image."""
    size = min(max(math.prod(layout.grid) // 50, _SMALLEST_SAMPLE), _LARGEST_SAMPLE)
    return layout.sample(image, mask, [_TILE_SIDE[len(layout.grid)]] * len(layout.grid), size)


def measure(sample: Pixels) -> tuple[float, bool]:
    """The noise level, and whether it is more than a rough upper estimate."""
    values, valid = sample
    sigma = noise_level(values.reshape(-1, *values.shape[2:]), valid)
    return (rough_noise_level(values, valid), False) if sigma is None else (sigma, True)
