"""Computed tomography from 30 views, with a sparse matrix as the operator."""

from itertools import product

import numpy as np
from scipy import sparse
from showcase import SMALL, best, compare, square
from skimage import data
from skimage.transform import iradon, radon

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient


def view(side: int, degrees: float) -> sparse.coo_array:
    """Sums along parallel rays, each sampled once a pixel by bilinear interpolation."""
    along, ray = np.indices((side, side)).reshape(2, -1)
    centre = side // 2 * (1 + 1j)
    points = centre + (ray + 1j * along - centre) * np.exp(-1j * np.radians(degrees))
    corners = np.floor(points.real) + 1j * np.floor(points.imag) + np.c_[[0, 1, 1j, 1 + 1j]]
    share = (1 - abs((points - corners).real)) * (1 - abs((points - corners).imag))
    pixel = np.ravel_multi_index(np.int_([corners.imag, corners.real]), (side, side), mode="clip")
    entries = share.ravel(), (np.tile(ray, 4), pixel.ravel())
    return sparse.coo_array(entries, shape=(side, side**2))


rng = np.random.default_rng(0)
side = 64 if SMALL else 128
truth, sigma = square(data.shepp_logan_phantom(), side), side / 1000
angles = np.linspace(0, 180, 30, endpoint=False)
sinogram = rng.normal(radon(truth, angles), sigma)

A = sparse.vstack([view(side, angle) for angle in angles], format="csr")
R = Regularizer(Gradient(truth.shape), Huber())
result = solve(Problem(A, sinogram.T.ravel(), R, sigma=sigma, bounds=(0, None)))

filters = ["ramp", "shepp-logan", "cosine", "hamming", "hann"]
back_projections = (
    iradon(sinogram, angles, filter_name=name, interpolation=kind).clip(0)
    for name, kind in product(filters, ["linear", "cubic"])
)
compare(
    "tomography",
    truth,
    {"Filtered back-projection": best(back_projections, truth), "invgd": result},
    data={"Sinogram, 30 views": sinogram},
)
