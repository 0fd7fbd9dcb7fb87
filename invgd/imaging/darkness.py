"""The dark level of an image that is light on a dark ground, as from a microscope or telescope."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from invgd.noise.field import Field
from invgd.sampling.layout import Pixels, filled

_BOX = {1: 49, 2: 7, 3: 4}
_LOWEST, _GROUND = 0.005, 0.3  # The quantiles between which the ground lies.
_FLATNESS = 0.06  # The most that it may vary, beside the brightest light above it.
_LEAST_LIGHT = 12.0  # In standard deviations of the mean over a box.
_DIP, _MOST_DIPS = 4.0, 0.01  # In standard deviations, and as a share of the pixels.
_FLUX_RATIOS = (0.0, 2.0)
_QUANTILE_GAP = 2.05  # Between those two quantiles of a normal distribution.


def dark_levels(noise: Field, overview: Pixels, sample: Pixels) -> NDArray | None:
    """For each channel, a level that no true value lies below; `None` for any other image.

    `overview` is spread evenly over the image, and `sample` holds its content too.
    """
    means = _box_means(overview)
    jitters = _box_means(Pixels(noise.sigma * noise.draw(overview.values), overview.valid))
    levels, is_lit = [], False
    for mean, jitter, bright in zip(means, jitters, _box_means(sample), strict=True):
        if mean.size < 100:
            return None
        lowest, ground = np.quantile(mean, (_LOWEST, _GROUND))
        chance = float(jitter[mean <= ground].std())
        # What noise does not explain of the ground's spread is its own, and blur has hidden more.
        uneven = max(float(ground - lowest) - _QUANTILE_GAP * chance, 0.0)
        light = float(bright.max() - ground)
        if uneven > _FLATNESS * light + chance:
            return None
        is_lit |= light > _LEAST_LIGHT * chance and light > 0
        levels.append(ground - 1.5 * uneven)
    dark = np.array(levels)
    return dark if is_lit and not _dips_below(dark, noise, overview) else None


def _dips_below(dark: NDArray, noise: Field, pixels: Pixels) -> bool:
    """Whether there is detail darker than the ground, too fine to show in a mean over a box."""
    floor = dark.reshape(-1, *[1] * (pixels.values.ndim - 1))
    variance = noise.relative_variance(floor)
    deviation = noise.sigma * (1 if variance is None else np.sqrt(variance))
    margin = np.maximum(_DIP * deviation, 0.01 * np.ptp(pixels.known()))
    return bool(Pixels(pixels.values < floor - margin, pixels.valid).known().mean() > _MOST_DIPS)


def with_flux_of(data: NDArray, blurred: NDArray, sharp: NDArray, box: tuple[int, ...]) -> NDArray:
    """`sharp`, scaled so that within any box it holds as much light as the data.

    All three are light above the dark level, and `blurred` is what `sharp` predicts. Smoothing
    moves light from a source to the ground, and the bound adds some where the PSF is too wide.
    """
    wanted, held = (ndimage.uniform_filter(each, (1, 1, *box)) for each in (data, blurred))
    ratio = np.divide(wanted, held, out=np.ones_like(held), where=held > 0)
    return sharp * ndimage.uniform_filter(ratio.clip(*_FLUX_RATIOS), (1, 1, *box))


def _box_means(pixels: Pixels) -> list[NDArray]:
    """For each channel, the local means at its valid pixels."""
    values, valid = pixels
    box = (1, 1, *[_BOX[values.ndim - 2]] * (values.ndim - 2))
    means = ndimage.uniform_filter(filled(values.astype(float), valid), box)
    return [one.known().ravel() for one in Pixels(means, valid).channels()]
