"""One sharp image from four coarse frames, each shifted by a fraction of its pixel."""

import numpy as np
import pylops
from scipy.ndimage import affine_transform
from showcase import compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient

rng = np.random.default_rng(0)
truth, sigma = square(data.astronaut()), 0.005
factor, shifts = 4, [(0, 0), (1, 2), (2, 1), (3, 3)]

pixels = np.arange(truth.size).reshape(truth.shape)
seen = np.stack([pixels[down::factor, right::factor] for down, right in shifts])
lens = Blur(truth.shape, psf.gaussian(11, 1.5), boundary="reflect")
A = pylops.Restriction(truth.size, seen.ravel()) @ lens
b = rng.normal(A @ truth.ravel(), sigma)

result = solve(Problem(A, b, Regularizer(Gradient(truth.shape), Huber()), sigma=sigma))

frames = b.reshape(seen.shape)
enlarged = [
    affine_transform(
        frame, [1 / factor] * 2, np.divide(shift, -factor), truth.shape, mode="nearest"
    )
    for frame, shift in zip(frames, shifts, strict=True)
]
compare(
    "super_resolution",
    truth,
    {"Cubic, aligned and averaged": np.mean(enlarged, axis=0), "invgd": result},
    data={"One of four frames": frames[0]},
)
