"""One deblurring problem under five regularizers, each with its own automatic β."""

import numpy as np
import pylops
from showcase import compare, square
from skimage import data

from invgd import Huber, Problem, Quadratic, Regularizer, psf, solve
from invgd.operators import Blur, Gradient, Hessian, NonlocalGradient

rng = np.random.default_rng(0)
truth, sigma = square(data.astronaut()), 0.01
A = Blur(truth.shape, psf.motion(9, 30))
b = rng.normal(A @ truth, sigma)


def restored(R: Regularizer) -> np.ndarray:
    return solve(Problem(A, b, R, sigma=sigma)).x


total_variation = Regularizer(Gradient(b.shape), Huber())
curvature = Regularizer(Hessian(b.shape), Huber())
wavelets = pylops.signalprocessing.DWT2D(b.shape, wavelet="db4", level=3)
pilot = restored(total_variation)

compare(
    "regularizers",
    truth,
    {
        "Blurred": b,
        "Tikhonov": restored(Regularizer(Gradient(b.shape), Quadratic())),
        "Wavelets": restored(Regularizer(wavelets, Huber())),
        "Total variation": pilot,
        "TV and Hessian": restored(total_variation + 0.3 * curvature),
        "Nonlocal": restored(Regularizer(NonlocalGradient(pilot), Huber())),
    },
)
