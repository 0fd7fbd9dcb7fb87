"""Computed tomography from 30 views."""

from itertools import product

import numpy as np
from showcase import SMALL, best, compare, square
from skimage import data
from skimage.transform import iradon, radon

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient, Radon

rng = np.random.default_rng(0)
side = 64 if SMALL else 128
truth, sigma = square(data.shepp_logan_phantom(), side), side / 1000
angles = np.linspace(0, 180, 30, endpoint=False)
sinogram = rng.normal(radon(truth, angles), sigma)

R = Regularizer(Gradient(truth.shape), Huber())
result = solve(Problem(Radon(truth.shape, angles), sinogram.T, R, sigma=sigma, bounds=(0, None)))

filters = ["ramp", "shepp-logan", "cosine", "hamming", "hann"]
back_projections = (
    iradon(sinogram, angles, filter_name=name, interpolation=kind).clip(0)
    for name, kind in product(filters, ["linear", "cubic"])
)
compare(
    "tomography",
    truth,
    {"Filtered back-projection": best(back_projections, truth), "invgd": result},
    data={"Sinogram, 30 views": sinogram},
)
