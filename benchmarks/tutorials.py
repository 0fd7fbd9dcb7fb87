"""Problems of the kinds in PyLops' tutorials, all free of noise, each with a hand-tuned solution.

The deblending tutorial uses a recorded gather; ours is synthetic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pylops
from forward_models import projections
from numpy.typing import NDArray
from pylops.optimization.sparsity import fista, splitbregman
from pylops.signalprocessing import FFT, FFT2D, Patch2D, Radon2D, patch2d_design
from pylops.utils.seismicevents import hyperbolic2d, linear2d
from pylops.utils.wavelets import ricker
from skimage import data, transform

from invgd import Huber, Problem, Regularizer
from invgd.operators import Gradient

DT = 0.004


class Tutorial(NamedTuple):
    problem: Problem
    error: Callable[[NDArray], float]  # Of a model, beside the truth's norm.
    by_hand: Callable[[], NDArray]


def _sparse(
    measure: pylops.LinearOperator,
    synthesis: pylops.LinearOperator,
    truth: NDArray,
    **settings: object,
) -> Tutorial:
    """Sparse coefficients, against FISTA with the tutorial's settings."""
    operator, measured = measure @ synthesis, measure.matvec(truth.ravel())

    def error(x: NDArray) -> float:
        restored = (synthesis @ x.ravel()).real.ravel()
        return float(np.linalg.norm(restored - truth.ravel()) / np.linalg.norm(truth))

    def by_hand() -> NDArray:
        v = np.random.default_rng(0).normal(size=operator.shape[1]).astype(operator.dtype)
        for _ in range(15):  # The power method, for the step size.
            v = operator.rmatvec(operator.matvec(v / np.linalg.norm(v)))
        return fista(operator, measured, alpha=0.95 / np.linalg.norm(v), **settings)[0]

    sparsity = Regularizer(pylops.Identity(operator.shape[1]), Huber())
    return Tutorial(Problem(operator, measured, sparsity), error, by_hand)


def three_tones() -> Tutorial:
    synthesis = (10 * FFT(200, nfft=2048, real=True)).H
    spectrum = np.zeros(1025, complex)
    spectrum[[25, 41, 66]] = 1
    kept = np.sort(np.random.default_rng(0).permutation(200)[:40])
    measure = pylops.Restriction(200, kept)
    return _sparse(measure, synthesis, (synthesis @ spectrum).real, niter=1000, eps=0.1)


def _three_events() -> tuple[pylops.LinearOperator, NDArray, NDArray, NDArray]:
    """A choice of 60 % of the traces; the gather; and its axes."""
    times, offsets = DT * np.arange(80), 2.0 * np.arange(70)
    wavelet = ricker(times[:41], f0=20)[0]
    gather = linear2d(offsets, times, 1500, [0.1, 0.2, 0.28], [0, 30, -80], [1, -2, 0.5], wavelet)[
        1
    ]
    kept = np.sort(np.random.default_rng(0).permutation(70)[:42])
    return pylops.Restriction(gather.shape, kept, axis=0), gather, times, offsets


def interpolation_by_fourier() -> Tutorial:
    measure, gather, *_ = _three_events()
    measure = pylops.Restriction(gather.shape, measure.iava, axis=0, dtype=complex)
    return _sparse(measure, FFT2D(gather.shape, nffts=(256, 256)).H, gather, niter=50, eps=0.1)


def interpolation_by_radon() -> Tutorial:
    measure, gather, times, offsets = _three_events()
    radon = Radon2D(times, offsets, np.linspace(-1e-3, 1e-3, 40), engine="numba")
    return _sparse(measure, radon, gather, niter=50, eps=0.1)


def deblending(shots: int = 40, samples: int = 400) -> Tutorial:
    rng, times = np.random.default_rng(0), DT * np.arange(samples)
    arrivals = np.sort(rng.uniform(0.15, 0.9, 25)) * times[-1]
    speeds, strengths = 1500 + 800 * arrivals, 40 * rng.normal(size=25) / (1 + 2 * arrivals)
    wavelet = ricker(times[:41], f0=20)[0]
    gather = hyperbolic2d(12.5 * np.arange(shots), times, arrivals, speeds, strengths, wavelet)[1]
    firing = (
        samples * DT * (np.arange(shots) / 2 + np.append(0, rng.uniform(-0.25, 0.25, shots - 1)))
    )
    measure = pylops.waveeqprocessing.BlendingContinuous(
        samples, 1, shots, DT, firing, dtype="complex128"
    )
    window, overlap, spectrum = (20, 80), (10, 40), (64, 65)
    dims = patch2d_design(gather.shape, window, overlap, spectrum)[1]
    patch = FFT2D(window, nffts=(64, 128), real=True).H
    patches = Patch2D(patch, dims, gather.shape, window, overlap, spectrum, tapertype="hanning")
    flat = pylops.Identity(gather.size, dtype="complex128")
    decay = (np.exp(-0.05 * np.arange(60)) + 0.2) / 1.2
    return _sparse(measure @ flat, patches, gather, niter=60, eps=5.0, decay=decay)


def tomography(side: int = 100) -> Tutorial:
    truth = transform.resize(data.shepp_logan_phantom(), (side, side), order=0)
    operator = pylops.MatrixMult(projections(side, 150).A.astype(float))
    sinogram = operator @ truth.ravel()
    slopes = [
        pylops.FirstDerivative(truth.shape, axis, edge=True, kind="backward") for axis in (0, 1)
    ]

    def by_hand() -> NDArray:
        settings = {"niter_outer": 3, "niter_inner": 4, "iter_lim": 20, "damp": 1e-2, "tol": 1e-4}
        return splitbregman(operator, sinogram, slopes, mu=1.5, epsRL1s=[1.0, 1.0], **settings)[0]

    def error(x: NDArray) -> float:
        return float(np.linalg.norm(x.ravel() - truth.ravel()) / np.linalg.norm(truth))

    return Tutorial(
        Problem(operator, sinogram, Regularizer(Gradient(truth.shape), Huber())), error, by_hand
    )


TUTORIALS = {
    "Three tones from 40 samples": three_tones,
    "Seismic interpolation, Fourier": interpolation_by_fourier,
    "Seismic interpolation, Radon": interpolation_by_radon,
    "Deblending": deblending,
    "CT, 150 views": tomography,
}
