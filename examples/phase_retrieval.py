"""Phase retrieval: an image from the magnitudes of its diffraction patterns behind three masks."""

from collections.abc import Iterator

import numpy as np
import pylops
from numpy.typing import NDArray
from scipy.fft import fft2, ifft2
from showcase import SMALL, best, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator

rng = np.random.default_rng(0)
truth, sigma = square(data.camera(), 48 if SMALL else 128), 0.1
masks = np.exp(2j * np.pi * rng.random((3, *truth.shape)))


def fields(x: NDArray) -> NDArray:
    return fft2(masks * x.reshape(truth.shape), norm="ortho")


def back(waves: NDArray) -> NDArray:
    return np.sum(masks.conj() * ifft2(waves, norm="ortho"), axis=0).real


def jacobian(x: NDArray) -> pylops.LinearOperator:
    phases = np.exp(1j * np.angle(fields(x)))
    return pylops.FunctionOperator(
        lambda change: (phases.conj() * fields(change)).real.ravel(),
        lambda y: back(phases * y.reshape(masks.shape)).ravel(),
        masks.size,
        truth.size,
    )


F = NonlinearOperator(lambda x: np.abs(fields(x)), jacobian, truth.shape, masks.shape)
b = rng.normal(F(truth), sigma)
grey = np.full(truth.shape, 0.5)

R = Regularizer(Gradient(truth.shape), Huber())
result = solve(Problem(F, b, R, sigma=sigma, bounds=(0, 1)), x0=grey)


def alternating_projections(x: NDArray) -> Iterator[NDArray]:
    for _ in range(100):
        x = np.clip(back(b * np.exp(1j * np.angle(fields(x)))) / len(masks), 0, 1)
        yield x


compare(
    "phase_retrieval",
    truth,
    {"Alternating projections": best(alternating_projections(grey), truth), "invgd": result},
    data={"One of three patterns": b},
)
