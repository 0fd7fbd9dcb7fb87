"""The noise level of an image, measured on a sample of it."""

import math
from typing import Any

from invgd.noise.white import noise_level, rough_noise_level
from invgd.sampling.layout import Layout, Pixels

_TILE_SIDE = {1: 2304, 2: 48, 3: 16}
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 36 * 48**2, 1 << 20


def spread_sample(layout: Layout, image: Any, mask: Any) -> Pixels:
    """Many small tiles, a fiftieth of a large image."""
    size = min(max(math.prod(layout.grid) // 50, _SMALLEST_SAMPLE), _LARGEST_SAMPLE)
    return layout.sample(image, mask, [_TILE_SIDE[len(layout.grid)]] * len(layout.grid), size)


def measure(sample: Pixels) -> tuple[float, bool]:
    """The noise level, and whether it is more than a rough upper estimate."""
    values, valid = sample
    sigma = noise_level(values.reshape(-1, *values.shape[2:]), valid)
    return (rough_noise_level(values, valid), False) if sigma is None else (sigma, True)
