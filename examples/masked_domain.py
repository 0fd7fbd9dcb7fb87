"""Scattered soundings of a lake, which must not be smoothed across the spit of land in it."""

import numpy as np
from showcase import SMALL, compare

from invgd import Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient

rng, side = np.random.default_rng(0), 48 if SMALL else 128
y, x = np.indices((side, side)) / side - 0.5
water = (np.hypot(x, y) < 0.48) & ~((np.abs(y) < 0.03) & (x > -0.2))
banks = 3 * np.tanh(40 * y) * np.clip(x + 0.2, 0, 1)
truth = water * (4 + np.sin(3 * x + 2 * y) + banks)
known = water & (rng.random(truth.shape) < 300 / truth.size)
b = np.ma.masked_array(rng.normal(truth, 0.1), ~known)

estimates = {
    label: water * solve(Problem(None, b, Regularizer(D, Quadratic()), sigma=0.1)).x
    for label, D in [("No mask", Gradient(b.shape)), ("Mask", Gradient(b.shape, mask=water))]
}
compare("masked_domain", truth, estimates, data={"Soundings": b.filled(0)}, cmap="viridis")
