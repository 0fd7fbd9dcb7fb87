"""Total generalised variation, whose second unknown is the slope that the image should have."""

import numpy as np
from showcase import SMALL, compare

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient

side, sigma = 48 if SMALL else 128, 0.05
y, x = np.indices((side, side)) / side
truth = np.where(np.hypot(x - 0.5, y - 0.5) < 0.3, 1.6 - 2 * y, x + 0.4 * np.sin(5 * y))
b = np.random.default_rng(0).normal(truth, sigma)

D, huber = Gradient(b.shape), Huber(sigma / 50)
jumps = Regularizer({"image": -D, "slope": None}, huber)
bends = Regularizer({"slope": Gradient(D.dimsd, axes=(1, 2))}, huber, components=4)
generalised = solve(Problem({"image": None}, b, [jumps, 2 * bends], sigma=sigma)).x["image"]

tv = solve(Problem(None, b, Regularizer(D, huber), sigma=sigma))
estimates = {"Total variation": tv, "Generalised": generalised}
compare("tgv", truth, estimates, data={"Noisy": b}, cmap="turbo")
