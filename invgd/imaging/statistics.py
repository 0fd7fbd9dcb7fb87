"""What a sample tells of the whole image: its level, contrast, noise and colours.

Recipes work on the image less its level, which makes them blind to an offset, and in the basis of
its principal colours.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd.noise.colours import principal_colours
from invgd.noise.field import Field
from invgd.sampling.layout import Pixels

_MOST_CHROMA_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Statistics:
    """`contrast` and `sigma` are in working units, which are the image's divided by `unit`."""

    level: float
    unit: float
    contrast: float
    noise: Field
    colours: NDArray | None  # Orthonormal rows, from the one with the strongest edges down.
    colour_weights: tuple[float, ...]

    @classmethod
    def of(cls, sample: Pixels, noise: Field, *, centre: bool, free: bool) -> "Statistics":
        """With `free`, the regularizer is ours, so units and colour basis may be changed."""
        values = sample.known().astype(float)
        level = float(sample.values.dtype.type(values.mean())) if centre else 0.0
        contrast = float(values.std())
        size = contrast or noise.sigma or 1.0
        # Far from one, squares would leave the range of float32. A power of two changes no digit.
        unit = 2.0 ** round(math.log2(size)) if free and not 1e-6 < size < 1e6 else 1.0
        powers, colours = principal_colours(sample, noise, size) if free else (np.ones(1), None)
        # Colours with weak edges, such as chroma, can be smoothed harder.
        edges = np.maximum(powers - 2 * (noise.sigma / size) ** 2, 1e-12)
        weights = np.minimum((edges[0] / edges) ** 0.25, _MOST_CHROMA_WEIGHT)
        weights = np.broadcast_to(weights, len(sample.values))
        return cls(level, unit, size / unit, noise, colours, tuple(weights.tolist()))

    @property
    def sigma(self) -> float:
        return self.noise.sigma / self.unit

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
