"""What a solution leaves of the data."""

from typing import Any

from numpy.typing import NDArray

from invgd.linalg.backend import in_precision
from invgd.objective.lower import Objective


def residuals(objective: Objective, x: NDArray) -> dict[str, Any]:
    """The fields of a `Result`: in the data's units, and over each datum's noise for its plot."""
    sets, output = objective.sets, in_precision(objective.output(x), x)
    each = [
        one.raw.residual(x) if one.raw else one.residual(x, output[at])
        for one, at in zip(sets.each, sets.places, strict=True)
    ]
    each = [r.real if sets.are_listed and not r.imag.any() else r for r in each]
    weights = 1 if objective.weights is None else objective.weights
    if sets.whole.is_likelihood:
        weights = objective.frozen_loss(output)[0].information(output)
    shape = max(sets.whole.shape, objective.dims * (objective.operator is None), key=len)
    scaled = -objective.residual(output) * weights**0.5
    return {"residual": sets.as_listed(each), "_residual": scaled.reshape(shape)}
