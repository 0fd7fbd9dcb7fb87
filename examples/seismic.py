"""Post-stack seismic inversion for the logarithm of impedance, with PyLops' modelling operator."""

import numpy as np
from pylops.avo.poststack import PoststackInversion, PoststackLinearModelling
from pylops.utils.wavelets import ricker
from scipy.ndimage import gaussian_filter
from showcase import SIDE, best, compare

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient

# Folded layers, cut by a fault.
rng = np.random.default_rng(0)
time, offset = np.indices((SIDE, SIDE)) / SIDE
depth = time + 0.06 * np.sin(7 * offset) + 0.07 * (offset > 0.5 + 0.3 * time)
tops = np.sort(rng.random(SIDE // 12))
truth = np.cumsum(rng.normal(0.02, 0.12, len(tops) + 1))[np.digitize(depth, tops)]

wavelet = ricker(0.004 * np.arange(21), f0=20)[0]
A = PoststackLinearModelling(wavelet / 2, nt0=SIDE, spatdims=SIDE)
sigma = 0.01
b = rng.normal(A @ truth, sigma)

# The wavelet has no low frequencies. A smooth model, as wells would give, supplies them: it is a
# second set of data, with an error of about 0.1.
background = gaussian_filter(truth, 10)
R = Regularizer(Gradient(truth.shape), Huber())
result = solve(Problem([A, None], [b, background], R, sigma=[sigma, 0.1]))

least_squares = (
    PoststackInversion(b, wavelet / 2, m0=background, epsR=weight, iter_lim=steps)[0]
    for weight in (0.1, 0.2, 0.4)
    for steps in (25, 50, 100)
)
compare(
    "seismic",
    truth,
    {"PyLops' least squares": best(least_squares, truth), "invgd": result},
    data={"Seismic section": b},
    cmap="viridis",
)
