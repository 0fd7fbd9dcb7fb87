"""Operators of the kind that users bring, made of PyLops' parts."""

import numpy as np
import pylops
import scipy.fft
import scipy.sparse


def projections(side: int, views: int) -> pylops.LinearOperator:
    """Parallel-beam CT: each pixel falls on the two nearest detectors of each view."""
    y, x = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    detectors, pixels = int(side * 2**0.5) + 2, np.tile(np.arange(side**2, dtype=np.int32), 2)
    blocks = []
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        below, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (detectors - 1) / 2, 1)
        entries = np.r_[1 - share, share], (np.r_[below, below + 1].astype(np.int32), pixels)
        blocks.append(scipy.sparse.coo_array(entries, shape=(detectors, side**2), dtype=np.float32))
    return pylops.MatrixMult(scipy.sparse.vstack(blocks, format="csr"), dtype="float32")


def fourier_sampling(side: int) -> pylops.LinearOperator:
    """MRI: a quarter of the Fourier coefficients, taken more densely near the centre."""
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)).ravel()
    luck = np.random.default_rng(0).random(side**2) * (1 + (radius / 0.1) ** 2)
    kept = np.sort(np.argsort(luck)[: side**2 // 4])
    transform = pylops.signalprocessing.FFT2D((side, side), engine="scipy", dtype="complex64")
    return pylops.Restriction(side**2, kept, dtype="complex64") @ transform


def coil_model(
    kspace: np.ndarray, mask: np.ndarray
) -> tuple[pylops.LinearOperator, np.ndarray, np.ndarray]:
    """Parallel MRI from centred k-space: the operator, its samples, and the image of all of them.

    The coils' sensitivities come from the middle of k-space, which the mask holds in full.
    """
    axes, shape = (-2, -1), mask.shape

    def images(spectra: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(spectra, axes), norm="ortho"), axes)

    rows, columns = (np.pad(np.hanning(22), ((n - 21) // 2, (n - 22) // 2)) for n in shape)
    blurred = images(kspace * mask * np.outer(rows, columns))
    maps = (blurred / np.linalg.norm(blurred, axis=0)).astype(np.complex64)
    kept = np.broadcast_to(np.fft.ifftshift(mask), kspace.shape)

    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(maps * x.reshape(shape), norm="ortho")[kept]

    def backward(y: np.ndarray) -> np.ndarray:
        spectra = np.zeros(kspace.shape, y.dtype)
        spectra[kept] = y
        return (maps.conj() * scipy.fft.ifft2(spectra, norm="ortho")).sum(axis=0).ravel()

    full = images(kspace)
    operator = pylops.FunctionOperator(
        forward, backward, int(kept.sum()), mask.size, dtype="complex64"
    )
    operator.dims = shape
    samples = scipy.fft.fft2(full, norm="ortho")[kept].astype(np.complex64)
    return operator, samples, np.abs((maps.conj() * full).sum(axis=0))
