"""Fill in a photograph that has lost 70 % of its pixels: weights of zero mark the holes."""

from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter
from showcase import best, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient, Hessian

rng = np.random.default_rng(0)
truth, sigma = square(data.camera()), 0.02
known = rng.random(truth.shape) < 0.3
b = np.where(known, rng.normal(truth, sigma), np.nan)

R = Regularizer(Gradient(b.shape), Huber()) + Regularizer(Hessian(b.shape), Huber())
result = solve(Problem(None, b, R, weights=known, sigma=sigma))

smooth = partial(gaussian_filter, radius=8)
local_means = (
    smooth(np.nan_to_num(b), width) / smooth(1.0 * known, width)
    for width in (0.5, 0.6, 0.7, 0.85, 1.0, 1.2)
)
compare(
    "inpainting",
    truth,
    {"Local mean": best(local_means, truth), "invgd": result},
    data={"30 % of the pixels": np.nan_to_num(b)},
)
