"""A blur that grows from left to right, as a tilted lens gives: a blend of ordinary blurs."""

from functools import reduce
from operator import add

import numpy as np
import pylops
from showcase import SIDE, best, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient

rng = np.random.default_rng(0)
truth, sigma = square(data.camera()), 0.005

radii = [1, 3, 5]
blurs = [Blur(truth.shape, psf.disk(radius), boundary="reflect") for radius in radii]
radius_at = np.linspace(radii[0], radii[-1], SIDE) * np.ones(truth.shape)
shares = [pylops.Diagonal(np.maximum(1 - abs(radius_at - radius) / 2, 0)) for radius in radii]
A = reduce(add, (share @ blur for share, blur in zip(shares, blurs, strict=True)))
b = rng.normal(A @ truth, sigma)

R = Regularizer(Gradient(truth.shape), Huber())
result = solve(Problem(A, b, R, sigma=sigma))

uniform = (
    solve(Problem(Blur(b.shape, psf.disk(radius), boundary="reflect"), b, R, beta=beta))
    for radius in (2.25, 2.75, 3.25)
    for beta in (1e-3, 2e-3, 4e-3, 8e-3)
)
compare(
    "varying_blur",
    truth,
    {"One PSF for all": best(uniform, truth), "invgd": result},
    data={"Blurred": b},
)
