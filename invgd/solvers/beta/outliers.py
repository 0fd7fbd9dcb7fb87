"""β under a robust loss, where outliers break the usual estimates of the error."""

import numpy as np
from numpy.typing import NDArray

from invgd.noise.white import MEDIAN_OF_NORMAL
from invgd.solvers.beta.curve import Curve
from invgd.solvers.beta.points import Assessor, Point
from invgd.solvers.beta.search import minimise

# Set on the `camera` photograph with 0.2 to 35 % of salt and pepper, and noise of 2 to 20 levels.
_FIRST_PLANTED, _LATER_PLANTED = 0.08, 0.03  # Shares of the data.
# Planted outliers show what too small a β costs better than what too large a one does.
_UNSEEN_SMOOTHING = 0.8
_OUTLIER = 2.5  # In noise levels.
_LOWER = 0.6
_STAYS = (0.13, 0.22), (0.8, 0.0)  # At these shares of suspects, these shares of their residuals.


def beta_among_outliers(
    assess: Assessor, guess: float, limits: tuple[float, float]
) -> tuple[float, Point]:
    """Find the outliers at a β that surely undoes them. Then judge β on the other data, and on how
    well it undoes copies of those outliers."""
    trials, sigma = assess.trials, assess.trials.problem.sigma
    known = trials.weights > 0

    def planted_error(beta: float) -> float:
        return float(trials.planted_errors(beta, known, known, _FIRST_PLANTED).mean())

    def residuals(beta: float) -> NDArray:
        return np.abs(np.sqrt(trials.weights) * (trials.predict(beta) - trials.data))

    safe = _UNSEEN_SMOOTHING * minimise(planted_error, guess, 2**0.5, limits)
    before = residuals(safe)
    level = max(float(np.median(before[known])) / MEDIAN_OF_NORMAL, sigma or 0)
    outliers = before > _OUTLIER * level
    # Detail that β has removed comes back as β falls. An outlier stays out, unless there are many.
    if stays := np.interp(outliers.sum() / trials.count, *_STAYS):
        outliers &= residuals(_LOWER * safe) > stays * before
    assess.inliers = known & ~outliers

    def trial(cube: float) -> Point:
        # Thirds of an octave, for the error climbs a cliff where lone outliers start to stay.
        point = assess(beta := safe * cube ** (1 / 3))
        if not outliers.any():
            return point
        errors = trials.planted_errors(beta, assess.inliers, outliers, _LATER_PLANTED)
        return point._replace(of_outliers=float(outliers.sum() * np.mean(errors**2)))

    curve = Curve(trial, int(assess.inliers.sum()), (sigma or 0) ** 2, 0.5, (1e-12, 1.0))
    curve.trust = 0.0 if sigma else 1.0
    place = curve.best()
    return safe * curve.beta(place) ** (1 / 3), curve.points[place]
