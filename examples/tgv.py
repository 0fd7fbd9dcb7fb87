"""Total generalised variation, whose second unknown is the slope that the image should have."""

import numpy as np
import pylops
from showcase import SMALL, compare

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient

side, sigma = 48 if SMALL else 128, 0.05
y, x = np.indices((side, side)) / side
truth = np.where(np.hypot(x - 0.5, y - 0.5) < 0.3, 1.6 - 2 * y, x + 0.4 * np.sin(5 * y))
b = np.random.default_rng(0).normal(truth, sigma)

# The model is three planes: the image, and its slopes down and across.
image, slopes = (pylops.Restriction((3, side, side), planes, axis=0) for planes in ([0], [1, 2]))
gradient = Gradient((1, side, side), axes=(1, 2)) @ image
# Of the four derivatives of the slopes, the two mixed ones count by their mean.
symmetric = np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]])
bends = pylops.MatrixMult(symmetric, side**2) @ Gradient((2, side, side), axes=(1, 2)) @ slopes

huber = Huber(sigma / 50)
R = Regularizer(gradient - slopes, huber, components=2) + 2 * Regularizer(
    bends, huber, components=3
)
generalised = solve(Problem(image, b, R, sigma=sigma)).x[0]

tv = solve(Problem(None, b, Regularizer(Gradient(b.shape), huber), sigma=sigma))
compare(
    "tgv",
    truth,
    {"Total variation": tv, "Generalised": generalised},
    data={"Noisy": b},
    cmap="turbo",
)
