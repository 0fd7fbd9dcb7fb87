"""An operator, a penalty and a step rule of your own, to undo the smear of a slow detector.

The detector scans down each column and is slow to forget, so every feature leaves a fading trail.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy.signal import lfilter
from showcase import best, compare, square
from skimage import data

from invgd import Problem, Regularizer, solve
from invgd.operators import Gradient
from invgd.solvers import GradientDescent

rng = np.random.default_rng(0)
truth, sigma, decay = square(data.coins()), 0.01, 0.9


def smear(x: NDArray) -> NDArray:
    return lfilter([1 - decay], [1, -decay], x.reshape(truth.shape), axis=0).ravel()


def smear_adjoint(y: NDArray) -> NDArray:
    return smear(y[::-1])[::-1]


@dataclass(frozen=True)
class Fair:
    """Quadratic well below `scale` and linear well above it, with no kink between."""

    scale: float

    def value(self, s: NDArray) -> NDArray:
        return s - self.scale * np.log1p(s / self.scale)

    def weight(self, s: NDArray) -> NDArray:
        return 1 / (self.scale + s)


def cyclic(exact: Sequence[float]) -> float:
    """Take an exact step, then reuse it three times."""
    return exact[(len(exact) - 1) // 4 * 4]


A = pylops.FunctionOperator(smear, smear_adjoint, truth.size, truth.size)
b = rng.normal(A @ truth.ravel(), sigma).reshape(truth.shape)

R = Regularizer(Gradient(truth.shape), Fair(0.01))
result = solve(Problem(A, b, R, sigma=sigma), GradientDescent(cyclic))

damped = (
    pylops.optimization.basic.lsqr(A, b.ravel(), damp=damp, niter=100)[0].reshape(b.shape)
    for damp in np.geomspace(0.08, 0.22, 7)
)
compare(
    "custom",
    truth,
    {"Damped least squares": best(damped, truth), "invgd": result},
    data={"Smeared": b},
)
