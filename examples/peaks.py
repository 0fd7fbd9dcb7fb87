"""A spectrum's sharp lines and its smooth background, as two unknowns with a prior each."""

import numpy as np
import pylops
from scipy.ndimage import gaussian_filter1d, percentile_filter
from showcase import SMALL, best, compare_curves

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Blur, Hessian

rng, size = np.random.default_rng(1), 200 if SMALL else 1000
s = np.linspace(0, 1, size)
lines = rng.exponential(2, size) * (rng.random(size) < 0.03)
background = 3 + 2 * np.sin(5 * s) + 3 * np.exp(-(((s - 0.6) / 0.12) ** 2))
shape = Blur(size, np.exp(-(np.arange(-10, 11) ** 2) / 12), boundary="zero")
b = rng.normal(shape @ lines + background, 0.1)

priors = {
    "lines": Regularizer(pylops.Identity(size), Huber()),
    "background": Regularizer(Hessian(size), Quadratic()),
}
problem = Problem({"lines": shape, "background": None}, b, priors, bounds={"lines": (0, None)})
found = solve(problem).x

floors = (
    gaussian_filter1d(percentile_filter(b, percent, width), width / 4)
    for percent in (10, 20, 30, 40)
    for width in (15, 30, 60, 120)
)
estimates = {"Running percentile": best(floors, background), "invgd": found["background"]}
compare_curves("peaks", background, estimates, b, below=(lines, found["lines"]))
