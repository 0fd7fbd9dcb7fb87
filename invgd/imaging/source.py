"""The image that a plan is made for: its noise, and samples of it that hold its content."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.noise import Noise
from invgd.noise.defects import Steepness
from invgd.noise.field import Field
from invgd.noise.measurement import Measurement, measure
from invgd.noise.storage import with_storage_error
from invgd.sampling.layout import Layout, Pixels
from invgd.sampling.windows import windows_around

_MOST_TRACKS = 0.003  # A larger share of the pixels is detail that the PSF does not allow for.
_PLAIN_TRACK = 24.0  # In noise levels.


@dataclass(frozen=True, eq=False)
class Source:
    layout: Layout
    image: Any
    mask: Any
    overview: Pixels
    places: NDArray | None  # Where the content is, if the image is mostly empty.
    is_whole: bool  # Whether a sample must be the whole image.
    is_trusting: bool  # Whether the noise is white on the user's word, and the PSF exact.

    @property
    def is_mostly_empty(self) -> bool:
        return self.places is not None

    def sample(self, sides: Sequence[int] | None = None, size: int = 0) -> Pixels:
        """Tiles spread over the image, by default the overview's, and some round its content."""
        layout, image, mask = self.layout, self.image, self.mask
        if self.is_whole:
            return layout.whole(image, mask)
        spread = self.overview if sides is None else layout.sample(image, mask, sides, size)
        sides = spread.values.shape[2:]
        if self.places is None or not len(self.places) or sides == layout.grid:
            return spread
        windows = windows_around(self.places, layout.grid, sides, spread.values[0].size)
        return spread.joined(layout.tiles(image, mask, windows))


def checked_noise(noise: Any) -> Noise | str:
    if isinstance(noise, str):
        return check.one_of("noise, if not a Noise,", noise, ("auto", "white"))
    if not isinstance(noise, Noise):
        hint = "; give a level as sigma" if isinstance(noise, int | float) else ""
        raise TypeError(f"noise must be 'auto', 'white' or a Noise, got {noise!r}{hint}")
    return noise


def noise_of(
    layout: Layout,
    image: Any,
    mask: Any,
    noise: Noise | str,
    sigma: float | None,
    psf: NDArray | None,
) -> Measurement:
    """What a recipe's arguments and the image tell of the noise. `psf` is a blur to be undone."""
    sigma = None if sigma is None else check.non_negative("sigma", sigma)
    known = _fitting(noise, layout, image) if isinstance(checked_noise(noise), Noise) else None
    amplifies = psf is not None and bool(np.count_nonzero(psf) > 1)
    found = measure(
        layout, image, mask, known, white=noise == "white", psf=psf if amplifies else None
    )
    field = found.field
    if psf is not None and amplifies and known is None:
        # Deblurring amplifies the errors of rounding and compression as it does noise.
        repair = _with_rule_for(psf, field, found.overview).repair(found.overview)
        field = with_storage_error(field, repair.measured())
    if sigma is not None:
        field = replace(field, sigma=sigma, is_rough=False)
    if psf is not None and amplifies:
        field = _with_rule_for(psf, field, found.overview)
    return Measurement(field, found.overview, found.places if field.sigma else None)


def _fitting(noise: Any, layout: Layout, image: Any) -> Field:
    field: Field = noise.field
    channels = math.prod(image.shape) // math.prod(layout.grid)
    own = max(len(field.curves), len(field.spectrum.colours) if field.spectrum else 1)
    if own not in (1, channels):
        raise ValueError(f"noise was measured on {own} channels, but image has {channels}")
    if field.spectrum and (axes := field.spectrum.power.ndim - 1) > len(layout.grid):
        raise ValueError(
            f"noise was measured along {axes} spatial axes, but image has {len(layout.grid)}"
        )
    # What it says of an earlier blur, or doubted then, does not hold for this image.
    rule = field.rule and replace(field.rule, blurred=None)
    return replace(field, rule=rule, is_doubtful=False, has_stars=False)


def _with_rule_for(psf: NDArray, field: Field, sample: Pixels) -> Field:
    """A blur allows stricter rules for defects, unless the image is sharper than it says."""
    if field.rule is None:
        return field
    rule = field.rule.for_blur(psf)
    limits: Any = rule.blurred
    *stricter, mildest = (
        replace(field, rule=replace(rule, blurred=Steepness(*limits[:kinds])))
        for kinds in (3, 2, 1)
    )
    # Where the noise is stronger than was measured, it passes for faint tracks.
    stricter.insert(1, replace(field, rule=rule.above(_PLAIN_TRACK * field.sigma)))
    most = _scattered(mildest, sample) + _MOST_TRACKS * sample.values.size
    return next((each for each in stricter if _scattered(each, sample) <= most), mildest)


def _scattered(field: Field, sample: Pixels) -> int:
    """How many pixels a rule would fill in, but for those in a bad row or column."""
    if (marks := field.repair(sample).filled) is None:
        return 0
    in_lines = (marks.mean(-1, keepdims=True) > 0.5) | (marks.mean(-2, keepdims=True) > 0.5)
    return int(np.count_nonzero(marks & ~in_lines))
