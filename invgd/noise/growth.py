"""The curve of the noise's variance, from the growth that was fitted to each patch."""

import math

import numpy as np

from invgd.noise.curve import Curve
from invgd.noise.mixture import Fit
from invgd.noise.patches import Patches
from invgd.noise.screening import quantile
from invgd.noise.shrinkage import NEGLIGIBLE, kept, shrunk

_OVERLAP = 30  # Patches overlap, so chance is this many times what their information says.
# The scatter of log variance that texture can cause, and the share of that in a calm image.
_FALSE_GROWTH, _IF_CALM = 0.25, 0.3
_KNOTS = np.linspace(0, 1, 8) ** 1.5  # Photon noise changes fastest in the dark.


def curve_of(fit: Fit, patches: Patches) -> Curve:
    """Relative to the fit's mean variance. It is a line if one will do, which gives the gain."""
    weights, lowest, span = fit.information, fit.levels.min(), np.ptp(fit.levels)
    variances = _believed(fit, patches)
    if not np.ptp(variances):
        return Curve.constant(variances[0])
    places, floor = (fit.levels - lowest) / span, variances.min() / 2
    slope, start = np.polyfit(places, variances, 1, w=np.sqrt(weights) / variances)
    gaps = (start + slope * places) / variances - 1
    if slope > 0 and np.average(gaps**2, weights=weights) < NEGLIGIBLE**2:
        knot = lowest + span * (floor - start) / slope
        return Curve(np.array([knot]), np.array([floor]), slope / span)
    order = np.argsort(places)
    variances = np.interp(_KNOTS, places[order], variances[order])
    onward = (variances[-1] - variances[-3]) / (_KNOTS[-1] - _KNOTS[-3])
    return Curve(lowest + span * _KNOTS, variances, max(min(slope, onward), 0.0) / span)


def _believed(fit: Fit, patches: Patches) -> np.ndarray:
    """The growth, less what chance or the scene may have caused."""
    weights, colouring, calm = fit.information, fit.colouring, fit.calm.sum() / patches.total
    false = _FALSE_GROWTH * max(1 - calm, colouring, _IF_CALM)
    # Print and faint stars have the spectrum of correlated noise. So its growth counts only as far
    # as the patches are calm, and differ in level by more than the noise.
    spread = quantile(fit.levels, 0.95, weights) - quantile(fit.levels, 0.05, weights)
    sigma = patches.unit * math.sqrt(fit.power(fit.sides).mean())
    share = patches.density * (1 - colouring * (1 - kept(spread / sigma, 1) * math.sqrt(calm)))
    least = math.sqrt(false**2 + _OVERLAP / weights.sum())
    return np.exp(shrunk(np.log(fit.growth), least, weights, share))
