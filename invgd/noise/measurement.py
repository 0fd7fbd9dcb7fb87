"""Measuring an image's noise on a sample: white first, then its correlation, then its curve."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.noise.content import is_mostly_empty, places_of_content
from invgd.noise.correlation import (
    Scene,
    colours_of_white,
    has_separate_planes,
    has_white_floor,
    measure_spectrum,
    measure_within_planes,
)
from invgd.noise.curve import Curve, measure_curve
from invgd.noise.defects import DefectRule, Steepness, blank_value
from invgd.noise.field import Field
from invgd.noise.patches import Patches
from invgd.noise.storage import step_between_levels
from invgd.noise.white import noise_level, rough_noise_level
from invgd.sampling.layout import Layout, Pixels
from invgd.sampling.windows import windows_around

_CHANNELS_DIFFER = 1.3  # The ratio of standard deviations from which each keeps its own.
# How far a variance may wander above that of the calmest patches: if the noise is white, if it is
# correlated, and if it is so between colours too, as behind a colour camera's tone curve.
_WHITE_BEND, _BEND, _COLOUR_BEND = 6.0, 2.0, 4.0
_LINES_PER_SPIKE = 4  # An image with more thin lines than that is sharp enough to hold real dots.
_PEPPERED = 0.002
_MOST_SPIKES = 0.08  # A larger share of the pixels is a pattern or photons, not defects.


class Measurement(NamedTuple):
    field: Field
    overview: Pixels
    #: In an image that is mostly empty, where its content is; `None` for any other.
    places: NDArray | None


def measure(
    layout: Layout,
    image: Any,
    mask: Any,
    known: Field | None = None,
    *,
    white: bool = False,
    scene: Scene = "unknown",
) -> Measurement:
    """Sample an image, and measure its noise unless that is `known`; perhaps only as `white`."""
    overview = layout.overview(image, mask)
    field = known or (measure_white(overview) if white else _measured(overview, overview, scene))
    if not is_mostly_empty(field, field.repair(overview).measured()):
        return Measurement(field, overview, None)
    places = places_of_content(field, layout, image, mask)
    if known is None and not white and len(places) and overview.values.shape[2:] != layout.grid:
        # Only the content shows how the noise grows with the signal.
        windows = windows_around(places, layout.grid, overview.values.shape[2:])
        field = _measured(overview.joined(layout.tiles(image, mask, windows)), overview, scene)
    return Measurement(field, overview, places)


def measure_white(sample: Pixels) -> Field:
    """White noise of one level. Channels may share it, as when grey is saved as colour."""
    return _white(sample, _patches(sample))


def _measured(sample: Pixels, typical: Pixels, scene: Scene) -> Field:
    """All that the sample shows. `sigma` is the root mean square over `typical`."""
    patches = _patches(sample)
    white = _white(sample, patches)
    if white.is_rough:
        return white
    # A fleck that is fainter than the picture's own contrast may well be a glint.
    lower, upper = np.quantile(sample.known().ravel()[::7], (0.25, 0.75))
    blank = blank_value(sample, white.sigma or _level_beside_zeros(sample))
    rule = DefectRule(least=float(upper - lower), blank=blank)
    if (blanks := rule.blanks(sample)) is not None:
        sample = sample.without(blanks[0] | blanks[1])
        patches = _patches(sample)
        if (white := _white(sample, patches)).is_rough:
            return white

    spectrum, variances = white.spectrum, _channel_variances(white, patches, len(sample.values))
    is_white = has_white_floor(patches, step_between_levels(sample) if white.sigma else 0.0)
    correlated = None
    if not is_white and scene != "present":
        correlated = measure_within_planes(sample, scene) if has_separate_planes(sample) else None
        correlated = correlated or measure_spectrum(sample, patches, scene)
    if correlated is not None:
        spectrum, variances = correlated
    rows, curves = len(patches.values) // len(variances), []
    for channel, variance in enumerate(variances):
        own = slice(channel * rows, (channel + 1) * rows)
        if correlated is None:
            curve = measure_curve(patches, own, highest=_WHITE_BEND * variance)
        else:
            is_toned = correlated[0].between_colours > 0.2  # A tone curve flattens the variance.
            bend = _COLOUR_BEND if is_toned else _BEND
            expected = correlated[0].of_channel(channel, patches.sides)
            curve = measure_curve(patches, own, expected, bend * variance, may_rise=not is_toned)
        curves.append(curve or Curve.constant(variance))
    field = _normalised(Field(1.0, tuple(curves), spectrum), typical)
    field = replace(field, is_doubtful=not is_white)
    return replace(field, rule=_suited(rule, field, sample))


def _suited(rule: DefectRule, field: Field, sample: Pixels) -> DefectRule:
    """The rule, made bolder or more cautious by what the sample shows."""
    alone = rule.steepness.alone
    dots, with_lines = (
        replace(field, rule=replace(rule, steepness=Steepness(alone, factor))).repair(sample)
        for factor in (math.inf, alone)
    )
    spikes, all_sharp = (
        0 if each.filled is None else each.filled.sum() for each in (dots, with_lines)
    )
    if spikes > _MOST_SPIKES * sample.values.size:
        return replace(rule, steepness=Steepness(math.inf))
    if all_sharp - spikes > _LINES_PER_SPIKE * spikes:
        low, high = np.quantile(dots.pixels.known().ravel()[::7], (0.002, 0.998))
        return replace(rule, real=(float(low), float(high)))
    if spikes > _PEPPERED * sample.values.size and dots.filled is not None:
        counts = np.unique(sample.values[dots.filled], return_counts=True)[1]
        # Spikes of one or two values are salt and pepper. Faint ones and pairs are defects too.
        if np.sort(counts)[-2:].sum() > 0.8 * spikes and not field.curves:
            return replace(rule, steepness=Steepness(3.0, alone), least=0.0)
    return rule


def _patches(sample: Pixels) -> Patches:
    return Patches.of(sample.values.reshape(-1, *sample.values.shape[2:]), sample.valid)


def _white(sample: Pixels, patches: Patches) -> Field:
    sigma = noise_level(patches)
    if sigma is None:
        return Field(rough_noise_level(*sample), is_rough=True)
    return Field(sigma, spectrum=colours_of_white(patches, len(sample.values)) if sigma else None)


def _level_beside_zeros(sample: Pixels) -> float:
    """Large blank areas make an image look like a drawing, whatever noise the rest has."""
    return (
        noise_level(_patches(sample.without(np.isin(sample.values, (0, sample.known().min())))))
        or 0.0
    )


def _channel_variances(white: Field, patches: Patches, channels: int) -> NDArray:
    alike = np.full(channels, white.sigma**2)
    if channels == 1 or white.sigma == 0:
        return alike
    owner = np.repeat(np.arange(channels), len(patches.values) // channels)
    each = np.array([noise_level(patches, owner == one) or 0.0 for one in range(channels)])
    return each**2 if each.max() > _CHANNELS_DIFFER * each.min() else alike


def _normalised(field: Field, typical: Pixels) -> Field:
    """The same variances, with `sigma` their root mean square and the curves relative to it."""
    largest = max(float(curve.variances.max()) for curve in field.curves)
    if largest == 0:
        return Field(0.0)
    curves = [curve.scaled(1 / largest) for curve in field.curves]
    curves = [curve if curve.variances.any() else Curve.constant(1e-6) for curve in curves]
    if all(not curve.varies and curve.variances[0] == curves[0].variances[0] for curve in curves):
        return Field(math.sqrt(largest), spectrum=field.spectrum)
    relative: Any = replace(field, curves=tuple(curves)).relative_variance(typical.values)
    # The brightest hundredth is left out, so that a hot pixel or a star does not set the level.
    known = Pixels(relative, typical.valid).known()
    mean = float(np.minimum(known, np.quantile(known, 0.99)).mean(dtype=float))
    relatives = tuple(curve.scaled(1 / mean) for curve in curves)
    return Field(math.sqrt(largest * mean), relatives, field.spectrum)
