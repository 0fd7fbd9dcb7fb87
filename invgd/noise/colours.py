"""The colours in which to remove noise: those that gather an image's edges in the first."""

import numpy as np
from numpy.typing import NDArray

from invgd.noise.field import Field
from invgd.sampling.layout import Pixels

_COLOUR_LAG = 4  # Differences over a few pixels lift the edges above the noise.
# Channels whose noise differs by more than this factor are not mixed, which would spread it.
_UNLIKE_CHANNELS = 2.5


def principal_colours(sample: Pixels, noise: Field, size: float) -> tuple[NDArray, NDArray | None]:
    """The power of the edges in each principal colour, in units of `size`, and the colours.

    They are orthonormal rows, the strongest first; or `None` if the channels are best left apart.
    """
    values, valid = sample
    if len(values) == 1 or _has_unlike_channels(sample, noise):
        return np.ones(1), None
    axis = 2 + int(np.argmax(values.shape[2:]))
    lag = min(_COLOUR_LAG, values.shape[axis] - 1)

    def ends(array: NDArray) -> tuple[NDArray, NDArray]:
        lines = np.moveaxis(array, axis, -1)
        return lines[..., lag:], lines[..., : lines.shape[-1] - lag]

    jumps = np.subtract(*ends(values), dtype=float) / size
    whole = np.ones(jumps.shape[1:], bool) if valid is None else np.logical_and(*ends(valid)).all(0)
    jumps = jumps[:, whole]
    powers, directions = np.linalg.eigh(np.einsum("ci,di->cd", jumps, jumps) / max(whole.sum(), 1))
    colours = directions.T[::-1]
    return powers[::-1], colours * np.where(colours.sum(axis=1, keepdims=True) < 0, -1, 1)


def _has_unlike_channels(sample: Pixels, noise: Field) -> bool:
    variance = noise.relative_variance(sample.values) if len(sample.values) > 1 else None
    if variance is None:
        return False
    each = variance.reshape(len(variance), -1).mean(axis=1)
    return bool(each.max() > _UNLIKE_CHANNELS**2 * each.min())
