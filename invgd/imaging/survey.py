"""What a sample tells of the whole image: its level, contrast, noise and colours.

Recipes work on the image less its level, which makes them blind to an offset, and in the basis of
its principal colours.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.imaging.noise import measure
from invgd.imaging.storage import step_between_levels, with_storage_error
from invgd.sampling.layout import Pixels

_COLOUR_LAG = 4  # Differences over a few pixels lift the edges above the noise.
_MOST_CHROMA_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Survey:
    """`contrast` and `sigma` are in working units, which are the image's divided by `unit`."""

    level: float
    unit: float
    contrast: float
    sigma: float
    sigma_is_sure: bool
    noise_is_shared: bool  # As in grey saved as colour. `sigma` is then the first colour's.
    colours: NDArray | None  # Orthonormal rows, from the one with the strongest edges down.
    colour_weights: tuple[float, ...]

    @classmethod
    def of(
        cls, sample: Pixels, sigma: float | None, *, centre: bool, free: bool, stored: bool = False
    ) -> "Survey":
        """With `free`, the regularizer is ours, so units and colour basis may be changed.

        With `stored`, the errors of rounding and compression count as noise.
        """
        values = (sample.values if sample.valid is None else sample.values[sample.valid]).astype(
            float
        )
        level = float(sample.values.dtype.type(values.mean())) if centre else 0.0
        contrast = float(values.std())
        size = contrast or sigma or 1.0
        # Far from one, squares would leave the range of float32. A power of two changes no digit.
        unit = 2.0 ** round(math.log2(size)) if free and not 1e-6 < size < 1e6 else 1.0
        powers, colours = _principal_colours(sample, size) if free else (np.ones(1), None)
        measured, is_sure, is_shared = _read_noise(sample, colours, stored)
        sigma, is_sure = (measured, is_sure) if sigma is None else (sigma, True)
        # Colours with weak edges, such as chroma, can be smoothed harder.
        edges = np.maximum(powers - 2 * (sigma / size) ** 2, 1e-12)
        weights = np.minimum((edges[0] / edges) ** 0.25, _MOST_CHROMA_WEIGHT)
        weights = np.broadcast_to(weights, len(sample.values))
        return cls(
            level,
            unit,
            size / unit,
            sigma / unit,
            is_sure,
            is_shared,
            colours,
            tuple(weights.tolist()),
        )

    def where_the_noise_is(self, sample: Pixels) -> tuple["Survey", Pixels]:
        """Colours with no noise in them would sway the choice of β, so leave those out."""
        if self.colours is None or not self.noise_is_shared:
            return self, sample
        level = self.level * float(self.colours[0].sum())
        grey = replace(self, level=level, colours=None, colour_weights=(1.0,))
        return grey, _first_colour(sample, self.colours)

    def centred(self, values: NDArray) -> NDArray:
        """A new array in working units."""
        work = np.subtract(values, self.level, order="C")
        return work if self.unit == 1 else np.divide(work, self.unit, out=work)

    def rotated(self, work: NDArray) -> NDArray:
        return work if self.colours is None else vectors.mix(self.colours, work)

    def unrotated(self, model: NDArray) -> NDArray:
        return model if self.colours is None else vectors.mix(self.colours.T, model)

    def restored(self, model: NDArray) -> NDArray:
        """A model in the image's colours and units. It may be overwritten."""
        values = self.unrotated(model)
        if self.unit != 1:
            values *= self.unit
        values += self.level
        return values


def _read_noise(sample: Pixels, colours: NDArray | None, stored: bool) -> tuple[float, bool, bool]:
    """The noise level, whether it is sure, and whether it gathers in the first colour."""
    step = step_between_levels(sample) if stored else 0.0

    def level(pixels: Pixels) -> tuple[float, bool]:
        sigma, is_sure = measure(pixels)
        return with_storage_error(sigma, pixels, step), is_sure

    sigma, is_sure = level(sample)
    if colours is not None:
        first, first_is_sure = level(_first_colour(sample, colours))
        if first_is_sure and first > 1.4 * sigma:
            return first, is_sure, True
    return sigma, is_sure, False


def _first_colour(sample: Pixels, colours: NDArray) -> Pixels:
    values = np.einsum("c,c...->...", colours[0].astype(sample.values.dtype), sample.values)[None]
    return Pixels(values, None if sample.valid is None else np.array([sample.valid.all(axis=0)]))


def _principal_colours(sample: Pixels, size: float) -> tuple[NDArray, NDArray | None]:
    """The power of the edges in each principal colour, in units of `size`, and the colours."""
    values, valid = sample
    if len(values) == 1:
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
