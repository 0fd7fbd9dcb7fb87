"""Whether neighbouring data share their noise, from the spectrum of what a fit leaves.

Correlated noise is stronger than its variance says at the low frequencies, where a regularizer
has to tell it from the model.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from invgd.solvers.beta.twin import Sensitivity

_FIRST_BAND = 4  # Coefficients. Each further band doubles their number.
_FEWEST_SPARE = 24
_UNEVEN = 3.0  # The ratio of low to high frequencies beyond chance and a fit's bias.
_STEEPEST = 3.0  # The most that the noise is taken to rise below the lowest band that shows it.


class Bands:
    """The cosine coefficients of data of this shape, from the lowest frequency up."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        squares = sum(np.ix_(*((np.arange(side) / side) ** 2 for side in shape)))
        rank = np.argsort(np.argsort(np.ravel(squares), kind="stable"))
        self._band = np.log2(np.maximum(2 * rank / _FIRST_BAND, 1)).astype(int)

    def of(self, fit: Sensitivity, share_known: float) -> NDArray:
        """For each band: its number of data, their squared misfit, and the degrees of freedom."""
        residual, probes, responses = (self._cosines(np.atleast_2d(each)) for each in fit)
        sums = np.full(residual.size, share_known), residual[0] ** 2, (probes * responses).sum(0)
        return np.array([np.bincount(self._band, each) for each in sums])

    def _cosines(self, rows: NDArray) -> NDArray:
        shaped = rows.real.reshape(len(rows), *self._shape)
        axes = range(1, shaped.ndim)
        return scipy.fft.dctn(shaped, axes=axes, norm="ortho").reshape(len(rows), -1)


def low_frequency_variance(bands: NDArray, variance: float, is_known: bool) -> float | None:
    """The noise's power where the fit ends; `None` if it looks white and `is_known` says no more.

    `variance` is the noise's in one datum, if that was given; else 0.
    """
    counts, misfits, freedoms = bands
    spare = counts - freedoms
    # β decides about the bands that are partly fitted.
    decided = np.cumsum(freedoms.clip(0) * spare.clip(0) / counts)
    first = int(np.searchsorted(decided, decided[-1] / 2))

    def power(start: int, fewest: int) -> tuple[float, int]:
        """Over the bands from `start` that have so many spare data; and the next band."""
        stop = start + int(np.searchsorted(np.cumsum(spare[start:].clip(0)), fewest)) + 1
        return misfits[start:stop].sum() / max(spare[start:stop].sum(), 1e-9), stop

    low, stop = power(first, _FEWEST_SPARE)
    if stop >= len(counts) or spare[stop:].sum() < _FEWEST_SPARE:
        return None
    highest = max(stop, len(counts) - 1 - int(spare[-1] < _FEWEST_SPARE))
    if not is_known and low < _UNEVEN * power(highest, len(counts) * counts.sum())[0]:
        return None
    low, stop = power(first, _FEWEST_SPARE // 4)
    level = low * float(
        np.clip(low / (power(stop, _FEWEST_SPARE // 2)[0] or low or 1), 1, _STEEPEST)
    )
    if not variance:
        return level
    # What the higher bands do not hold of the variance lies in the lower ones.
    above = np.sum(misfits[stop:] / spare[stop:].clip(1e-9) * counts[stop:])
    return max(low, (variance * counts.sum() - above) / counts[:stop].sum())
