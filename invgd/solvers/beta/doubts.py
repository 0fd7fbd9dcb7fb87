"""What the choice of β has to tell the user."""

import numpy as np

from invgd.solvers.beta.scores import AS_GOOD, Curve, distance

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
BELOW_THE_NOISE = "the misfit stays below the noise level for every beta tried; check sigma"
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
        f"errors too or sigma is too small; beta is chosen for the larger level"
    )


def of_curve(curve: Curve, is_known: bool) -> list[str]:
    """Whether the best stage is at an end of the curve, or others would do as well."""
    place, scores = curve.best(), curve.scores()
    best = curve.stages[place]
    if best.is_flat or place == max(scores):
        return [NO_SIGNAL]
    if place == min(scores):
        return [] if curve.has_settled() else [NO_NOISE]
    apart = max(distance(curve.stages[k], best) for k in scores if scores[k] <= AS_GOOD)
    for other in () if is_known else curve.stages.values():
        # Correlated noise may have passed for detail.
        is_simpler = not other.is_flat and other.fit.freedom + _FEWER < best.fit.freedom
        is_smaller = np.linalg.norm(other.model) * 1.3 < np.linalg.norm(best.model)
        if is_simpler and is_smaller and other.fit.misfit < _NEARLY_AS_CLOSE * best.fit.misfit:
            apart = max(apart, distance(other, best))
    if apart < _DIFFERENT:
        return []
    return [
        f"the data do not determine beta: values that fit them about as well give models that "
        f"differ by {100 * apart:.0f} %; give sigma or beta, or look at beta_path"
    ]
