"""A complex image from a third of its Fourier lines, as in accelerated MRI."""

import numpy as np
import pylops
from showcase import SIDE, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient

rng = np.random.default_rng(0)
y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
truth, sigma = square(data.shepp_logan_phantom()) * np.exp(2j * (x**2 + y)), 0.01

# Most of the energy is at low frequencies, so sample those more densely.
density = 1 / (0.02 + np.abs(np.fft.fftfreq(SIDE))) ** 2
lines = np.sort(rng.choice(SIDE, SIDE // 3, replace=False, p=density / density.sum()))
sampling = pylops.Restriction(truth.shape, lines, axis=0, dtype=complex)
A = sampling @ pylops.signalprocessing.FFT2D(truth.shape, norm="ortho")
b = A @ truth + rng.normal(0, sigma / np.sqrt(2), (*A.dimsd, 2)) @ [1, 1j]

result = solve(Problem(A, b, Regularizer(Gradient(truth.shape), Huber()), sigma=sigma))

compare(
    "mri",
    truth,
    {"Zero-filled": A.H @ b, "invgd": result},
    data={"Measured k-space (log)": np.log(sigma + abs(np.fft.fftshift(sampling.H @ b)))},
)
