"""Low-dose CT from the counts themselves, through Beer and Lambert's law."""

import numpy as np
import pylops
from numpy.typing import NDArray
from showcase import SMALL, best, compare, square
from skimage import data
from skimage.transform import iradon

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator, Radon

side, dose, scatter = 48 if SMALL else 128, 1000, 5
truth, angles = square(data.shepp_logan_phantom(), side), np.linspace(0, 180, 60, endpoint=False)
paths = 15 / side * Radon(truth.shape, angles)


def transmitted(x: NDArray) -> NDArray:
    return dose * np.exp(-(paths @ x))


def jacobian(x: NDArray) -> pylops.LinearOperator:
    return pylops.Diagonal(-transmitted(x)) @ paths


F = NonlinearOperator(transmitted, jacobian, truth.shape, paths.dimsd)
counts = np.random.default_rng(0).poisson(F(truth) + scatter)

R = Regularizer(Gradient(truth.shape), Huber())
result = solve(Problem(F, counts, R, loss="poisson", background=scatter, bounds=(0, None)))

sinogram = -np.log(np.maximum(counts - scatter, 1) / dose).T * (side / 15)
filters = ["ramp", "shepp-logan", "cosine", "hamming", "hann"]
back_projections = (iradon(sinogram, angles, filter_name=name).clip(0) for name in filters)
compare(
    "transmission",
    truth,
    {"Filtered back-projection": best(back_projections, truth), "invgd": result},
    data={"Counts, 60 views": counts.T},
)
