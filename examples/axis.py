"""A CT scan whose axis is not where the detector's middle is."""

import numpy as np
from showcase import SMALL, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, calibrate, solve
from invgd.operators import Gradient, Radon

side = 48 if SMALL else 128
truth, degrees = square(data.shepp_logan_phantom(), side), np.linspace(0, 180, side, endpoint=False)
b = np.random.default_rng(0).normal(Radon(truth.shape, degrees, centre=side / 2 + 2.6) @ truth, 0.2)
tv = Regularizer(Gradient(truth.shape), Huber())


def scan(centre: float) -> Problem:
    return Problem(Radon(truth.shape, degrees, centre=centre), b, tv)


found = calibrate(scan, {"centre": side / 2})
label = f"Found at {found.parameters['centre'] - side / 2:+.2f}"
compare("axis", truth, {"In the middle": solve(scan(side / 2)), label: found})
