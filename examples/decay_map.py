"""A decay in each pixel, inverted to a spectrum of relaxation times, as in myelin water imaging."""

import numpy as np
import pylops
from scipy.optimize import nnls
from showcase import SMALL, compare

from invgd import Problem, Quadratic, Regularizer, solve_each

side, echoes, times = 16 if SMALL else 96, 10.0 * np.arange(1, 49), np.geomspace(8, 1000, 50)
y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
truth = 0.05 + 0.3 * (np.hypot(x, y) < 0.8) * (1 + np.cos(7 * np.arctan2(y, x))) / 2
short, long = (np.exp(-(np.log(times / centre) ** 2) / 0.1) for centre in (18, 120))
spectra = np.outer(truth, short / short.sum()) + np.outer(1 - truth, long / long.sum())
A = np.exp(-echoes[:, None] / times)
decays = np.random.default_rng(0).normal(spectra @ A.T, 0.01)

ridge = Regularizer(pylops.Identity(times.size), Quadratic())
result = solve_each(Problem(A, decays[0], ridge, bounds=(0, None)), decays, share_beta=True)


def short_share(found: np.ndarray) -> np.ndarray:
    return (found[:, times < 45].sum(axis=1) / found.sum(axis=1)).reshape(side, side)


plain = np.array([nnls(A, b)[0] for b in decays])
compare("decay_map", truth, {"nnls": short_share(plain), "solve_each": short_share(result.x)})
