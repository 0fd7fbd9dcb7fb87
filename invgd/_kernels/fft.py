"""Real FFTs over chosen axes, threaded when the array is large enough to gain from it."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from invgd._kernels.threads import workers

_THREADED_SIZE = 400_000


def fast_size(size: int, last: bool = True) -> int:
    """The smallest fast length from `size` up. Only the `last` axis has a real transform."""
    return scipy.fft.next_fast_len(size, real=last)


def forward(x: NDArray, shape: Sequence[int], axes: Sequence[int]) -> NDArray:
    """The half spectrum of real `x`, zero-padded to `shape`."""
    return scipy.fft.rfftn(x, [shape[axis] for axis in axes], axes, workers=_threads(x))


def inverse(spectrum: NDArray, shape: Sequence[int], axes: Sequence[int]) -> NDArray:
    """The real array of `shape` with this half spectrum, which is overwritten."""
    threads = _threads(spectrum)
    if len(axes) > 1:  # In place: `irfftn` would make a copy.
        spectrum = scipy.fft.ifftn(spectrum, axes=axes[:-1], overwrite_x=True, workers=threads)
    return scipy.fft.irfft(spectrum, shape[axes[-1]], axes[-1], workers=threads)


def spectrum_of(x: NDArray, axes: Sequence[int]) -> NDArray:
    """The half spectrum of a real array, or the whole spectrum of a complex one."""
    if np.iscomplexobj(x):
        return scipy.fft.fftn(x, axes=axes, workers=_threads(x))
    return forward(x, x.shape, axes)


def filtered(x: NDArray, gain: NDArray, axes: Sequence[int]) -> NDArray:
    """`x` with each entry of `spectrum_of(x)` multiplied by `gain`."""
    spectrum = spectrum_of(x, axes)
    spectrum *= gain
    if np.iscomplexobj(x):
        return scipy.fft.ifftn(spectrum, axes=axes, overwrite_x=True, workers=_threads(x))
    return inverse(spectrum, x.shape, axes)


def cosines_of(x: NDArray, axes: Sequence[int]) -> NDArray:
    """The orthonormal cosine transform, which takes the edges as mirrors."""
    return scipy.fft.dctn(x, axes=axes, norm="ortho", workers=_threads(x))


def cosine_filtered(x: NDArray, gain: NDArray, axes: Sequence[int]) -> NDArray:
    """`x` with each entry of `cosines_of(x)` multiplied by `gain`."""
    spectrum = cosines_of(x, axes)
    spectrum *= gain
    return scipy.fft.idctn(spectrum, axes=axes, norm="ortho", overwrite_x=True, workers=_threads(x))


def _threads(x: NDArray) -> int:
    return workers() if x.size * (2 if np.iscomplexobj(x) else 1) >= _THREADED_SIZE else 1
