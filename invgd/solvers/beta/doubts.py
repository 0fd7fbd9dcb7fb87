"""What the choice of β has to tell the user."""

import numpy as np

from invgd.solvers.beta.curve import AS_GOOD, Curve
from invgd.solvers.beta.points import distance

_DIFFERENT = 1.0  # The distance at which two models are not the same.
# With no σ, a much smaller model with this many times the misfit and so many fewer degrees of
# freedom may be the right one.
_NEARLY_AS_CLOSE, _FEWER = 2.5, 5

NO_SIGNAL = (
    "beta ran to its upper limit, where the regularizer decides alone: the data hold nothing that "
    "stands out from their noise; check sigma, or give beta"
)
NO_NOISE = (
    "beta ran to the lowest value that can be solved for, and the model still changes there: the "
    "data show no noise to choose it by; give sigma or beta"
)
CORRELATED = (
    "the misfit is correlated from one datum to the next, so beta was raised to allow for it: "
    "whiten the data and the operator if you can, or check the operator"
)


def more_misfit(factor: float, sigma: float | None) -> str:
    if sigma is None:
        return (
            f"the data are {factor:.1f} times noisier than photon counts, and beta allows for "
            f"that: check the operator, subtract the camera's offset and divide by its gain"
        )
    return (
        f"the misfit is {factor:.1f} times what sigma = {sigma:.3g} explains, so the operator has "
        f"errors too or sigma is too small; beta is chosen for the larger level, result.sigma"
    )


def of_place(curve: Curve, place: int, is_known: bool) -> list[str]:
    """Whether the place is at an end of the curve, or others would do as well."""
    point, risks = curve.points[place], curve.risks()
    if point.is_flat or place == max(risks):
        return [NO_SIGNAL]
    if place == min(risks):
        return [] if curve.has_settled(place) else [NO_NOISE]
    apart = max(distance(curve.points[other], point) for other in risks if risks[other] <= AS_GOOD)
    for other in () if is_known else curve.points.values():
        # Correlated noise may have passed for detail.
        is_simpler = not other.is_flat and other.freedom + _FEWER < point.freedom
        is_smaller = np.linalg.norm(other.model) * 1.3 < np.linalg.norm(point.model)
        if is_simpler and is_smaller and other.misfit < _NEARLY_AS_CLOSE * point.misfit:
            apart = max(apart, distance(other, point))
    if apart < _DIFFERENT:
        return []
    return [
        f"the data do not determine beta: values that fit them about as well give models that "
        f"differ by {100 * apart:.0f} %; give sigma or beta, or look at beta_path"
    ]
