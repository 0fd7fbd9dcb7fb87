"""One image from two instruments: a blurred camera, and a sharp counter of few photons."""

import numpy as np
import pylops
from showcase import SMALL, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient

rng = np.random.default_rng(0)
truth = square(data.astronaut(), 64 if SMALL else 192)
camera = Blur(truth.shape, psf.gaussian(15, 2.0), boundary="reflect")
counter = 20 * pylops.Identity(truth.shape)
picture, counts = rng.normal(camera @ truth, 0.01), rng.poisson(counter @ truth + 1)

R = Regularizer(Gradient(truth.shape), Huber())
both = Problem(
    [camera, counter],
    [picture, counts],
    R,
    sigma=[0.01, None],
    loss=[None, "poisson"],
    background=[None, 1],
)
compare(
    "two_instruments",
    truth,
    {
        "The counter alone": solve(Problem(counter, counts, R, loss="poisson", background=1)),
        "The camera alone": solve(Problem(camera, picture, R, sigma=0.01)),
        "Both": solve(both),
    },
    data={"Counts": counts, "Picture": picture},
)
