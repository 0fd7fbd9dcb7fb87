"""Deconvolve a fluorescence stack from a few photons a voxel, with the Poisson likelihood."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from showcase import SMALL, best, compare

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient

rng = np.random.default_rng(0)
shape, spacing = (12, 32, 32) if SMALL else (20, 72, 72), (2.0, 1.0, 1.0)

# Cells with bright nuclei, on a dim background.
truth = np.ones(shape)
positions = np.moveaxis(np.indices(shape), 0, -1) * spacing
for centre in (
    rng.uniform([0.4, 0.15, 0.15], [0.6, 0.85, 0.85], (1 if SMALL else 6, 3)) * shape * spacing
):
    distance = np.linalg.norm(positions - centre, axis=-1) / rng.uniform(10, 15)
    truth = np.maximum(truth, np.select([distance < 0.5, distance < 1], [20, rng.uniform(6, 12)]))

kernel = psf.gaussian((9,), 1.5)[:, None, None] * psf.gaussian(11, 1.5)
A = Blur(shape, kernel, boundary="reflect")
counts = rng.poisson(A @ truth)

R = Regularizer(Gradient(shape, spacing=spacing), Huber())
result = solve(Problem(A, counts, R, loss="poisson"))


def richardson_lucy(steps: int) -> Iterator[NDArray]:
    x = np.full(shape, counts.mean())
    for _ in range(steps):
        x = x * (A.H @ (counts / (A @ x)))
        yield x


compare(
    "microscopy",
    truth,
    {"Richardson–Lucy": best(richardson_lucy(60), truth), "invgd": result},
    data={"Photon counts": counts},
    cmap="magma",
)
