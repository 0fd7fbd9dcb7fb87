"""Measuring an image: where to sample it, its noise, and what counts as a defect in it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd.noise.content import is_mostly_empty, places_of_content
from invgd.noise.defects import DefectRule, Steepness, are_stars, blank_value
from invgd.noise.estimate import estimate
from invgd.noise.field import Field
from invgd.sampling.layout import Layout, Pixels
from invgd.sampling.windows import windows_around

_LINES_PER_SPIKE = 4  # An image with more thin lines than that is sharp enough to hold real dots.
_PEPPERED = 0.002
_FEW = 4  # So many glints are not worth a warning.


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
    psf: NDArray | None = None,
) -> Measurement:
    """Sample an image, and measure its noise unless that is `known`; perhaps only as `white`."""
    overview = layout.overview(image, mask)
    field = known or (measure_white(overview) if white else _measured(overview, overview, psf))
    if not is_mostly_empty(field, field.repair(overview).measured()):
        return Measurement(field, overview, None)
    places = places_of_content(field, layout, image, mask)
    if known is None and not white and len(places) and overview.values.shape[2:] != layout.grid:
        # Only the content shows how the noise grows with the signal.
        windows = windows_around(places, layout.grid, overview.values.shape[2:])
        field = _measured(overview.joined(layout.tiles(image, mask, windows)), overview, psf)
    return Measurement(field, overview, places)


def measure_white(sample: Pixels) -> Field:
    """White noise of one level. Channels may share it, as when grey is saved as colour."""
    return estimate(sample, sample, white=True)


def _measured(sample: Pixels, typical: Pixels, psf: NDArray | None) -> Field:
    """All that the sample shows. `sigma` is the root mean square over `typical`."""
    field = estimate(sample, typical, psf=psf)
    if field.is_rough:
        return field
    # A fleck that is fainter than the picture's own contrast may well be a glint.
    lower, upper = np.quantile(sample.known().ravel()[::7], (0.25, 0.75))
    rule = DefectRule(least=float(upper - lower), blank=blank_value(sample, field.sigma))
    if (blanks := rule.blanks(sample)) is not None:
        field = estimate(sample.without(blanks[0] | blanks[1]), typical, psf=psf)
    return _with_rule(field, rule, sample)


def _with_rule(field: Field, rule: DefectRule, sample: Pixels) -> Field:
    """The rule is made bolder or more cautious by the spikes that it finds in the sample."""
    alone = rule.steepness.alone
    dots, with_lines = (
        replace(rule, steepness=Steepness(alone, factor)).spikes(sample, field.deviation)
        for factor in (math.inf, alone)
    )
    if len(with_lines) > (1 + _LINES_PER_SPIKE) * len(dots):
        low, high = np.quantile(sample.known().ravel()[::7], (0.002, 0.998))
        rule = replace(rule, real=(float(low), float(high)))
    if are_stars(sample.values, dots):
        matters = len(rule.spikes(sample, field.deviation)) > _FEW
        return replace(field, rule=replace(rule, steepness=Steepness(math.inf)), has_stars=matters)
    counts = np.sort(np.unique(sample.values.flat[dots], return_counts=True)[1])
    # Many spikes of one or two values are salt and pepper. Faint ones and pairs are defects too.
    if counts[-2:].sum() > _PEPPERED * sample.values.size and not field.curves:
        rule = replace(rule, steepness=Steepness(3.0, alone), least=0.0)
    return replace(field, rule=rule)
