"""A fifth of the pixels are stuck at black or white. A robust loss pays them little heed."""

import numpy as np
from showcase import best, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient
from invgd.solvers import beta_path

rng = np.random.default_rng(0)
truth, sigma = square(data.camera()), 0.01
stuck = rng.random(truth.shape) < 0.2
b = np.where(stuck, rng.integers(2, size=truth.shape), rng.normal(truth, sigma))

R = Regularizer(Gradient(b.shape), Huber())
result = solve(Problem(None, b, R, loss=Huber(), sigma=sigma))

least_squares = beta_path(Problem(None, b, R), np.geomspace(0.1, 0.8, 10)).results
compare(
    "salt_and_pepper",
    truth,
    {"Least squares": best(least_squares, truth), "Robust loss": result},
    data={"20 % salt and pepper": b},
)
