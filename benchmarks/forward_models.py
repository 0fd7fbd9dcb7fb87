"""Operators of the kind that users bring, made of PyLops' parts."""

import numpy as np
import pylops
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
