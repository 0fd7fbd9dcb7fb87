"""The inverse of the nearest matrix that a fast transform makes diagonal."""

import numpy as np

from invgd._kernels import fft
from invgd.linalg.quadratic import Inverse, QuadraticForm

_EDGE_STEP = 0.25


def fourier(form: QuadraticForm) -> Inverse:
    """The nearest circulant (Chan, 1988): |OTF|² + β·mean(w)·|D|² for a periodic blur."""
    gains, data = form.inverted(form.total("fourier_spectrum")), form.data
    return form.on_touched(lambda r: fft.filtered(r.reshape(data.dims), gains, data.axes).ravel())


def cosine(form: QuadraticForm) -> Inverse:
    """The same with mirrors for edges (Ng, Chan and Tang, 1999), which is exact for `Gradient`."""
    gains, data = form.inverted(form.total("cosine_spectrum")), form.data
    return form.on_touched(
        lambda r: fft.cosine_filtered(r.reshape(data.dims), gains, data.axes).ravel()
    )


def with_edges(spectral: Inverse, form: QuadraticForm) -> Inverse:
    """A spectrum takes the weights as even, so add a Jacobi step where they are far lower."""
    diagonal = form.total("diagonal")
    gains = _EDGE_STEP * np.maximum(form.inverted(diagonal) - 2 / float(diagonal.mean() or 1), 0)
    return lambda residual: spectral(residual) + residual * gains
