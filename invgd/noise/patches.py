"""Small patches of a stack of grids, and their cosine transforms.

Noise gives a patch nearly independent cosine coefficients. So the calmest patches can be picked by
some of their coefficients and measured by the others: texture stays out, and the picking does not
bias the measure.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_SIDE = {1: 32, 2: 8, 3: 4}
_COUNT = 4000
FEWEST = 8


@dataclass(frozen=True, eq=False)
class Patches:
    """Arrays with one row for each patch. The patches of one grid follow each other."""

    sides: tuple[int, ...]
    values: NDArray
    whole: NDArray  # Whether all its pixels are valid.
    constant: NDArray  # Whether it touches an area of equal values.
    clipped: NDArray  # How many of its pixels are at the lowest or the highest value.

    @classmethod
    def of(cls, grids: NDArray, valid: NDArray | None, *, zoom: int = 1) -> "Patches":
        """Evenly spread patches, `zoom` times as wide as usual, and then fewer."""
        grids = grids.reshape(-1, *grids.shape[1:][-3:])
        sides = _sides(grids.shape[1:], zoom)
        spanned = max(sum(side > 1 for side in sides), 1)
        stride = zoom * max(1, round((grids.size / _COUNT) ** (1 / spanned)))

        def cut(array: NDArray) -> Any:
            axes = tuple(range(1, grids.ndim))
            windows = sliding_window_view(array.reshape(grids.shape), sides, axes)
            spread = windows[:, *[slice(None, None, stride)] * len(sides)]
            return spread.reshape(-1, math.prod(sides))

        values, constant = cut(grids), constant_areas(grids)
        everywhere = np.ones(len(values), bool)
        return cls(
            sides,
            values,
            everywhere if valid is None else cut(valid).all(axis=1),
            cut(constant).any(axis=1) if constant.any() else ~everywhere,
            np.count_nonzero((values == grids.min()) | (values == grids.max()), axis=1),
        )

    @functools.cached_property
    def unit(self) -> float:
        """What `deviations` is measured in, so that its powers stay in the range of float32."""
        return float(self.values.max()) - float(self.values.min()) or 1.0

    @functools.cached_property
    def deviations(self) -> NDArray:
        """Each patch less its mean."""
        shifted = ((self.values - self.values[:, :1]) / self.unit).astype(np.float32, copy=False)
        shifted -= shifted.mean(axis=1, keepdims=True)
        return shifted

    @functools.cached_property
    def power(self) -> NDArray:
        """The squared cosine coefficients of `deviations`, from the lowest frequency up."""
        return np.square(cosines(self.deviations, self.sides).take(self.order, axis=1))

    @functools.cached_property
    def order(self) -> NDArray:
        """The coefficients' flat indices, by rising frequency."""
        return np.argsort(frequencies(self.sides).sum(axis=0), kind="stable")

    def band(self, start: float, stop: float, expected: NDArray | None = None) -> NDArray:
        """Each patch's mean power between two shares of its coefficients, in the grid's units.

        Each coefficient is first divided by its `expected` power.
        """
        size = len(self.order)
        part = slice(max(int(start * size), 1), int(stop * size))
        weights = np.ones(size) if expected is None else 1 / expected[self.order]
        total = np.einsum("pk,k->p", self.power[:, part], weights[part].astype(np.float32))
        return total.astype(float) * (self.unit**2 / (part.stop - part.start))


def cosines(rows: NDArray, sides: tuple[int, ...]) -> NDArray:
    """The orthonormal cosine transform of flattened patches."""
    axes = range(-len(sides), 0)
    shaped = rows.reshape(*rows.shape[:-1], *sides)
    return scipy.fft.dctn(shaped, axes=axes, norm="ortho").reshape(rows.shape)


def frequencies(sides: tuple[int, ...]) -> NDArray:
    """For each axis, the frequency of each flattened coefficient, as a share of the highest."""
    return np.indices(sides).reshape(len(sides), -1) / np.array(sides)[:, None]


def constant_areas(grids: NDArray) -> NDArray:
    """Pixels in a block of about nine equal values: padding, saturation or drawing, not noise."""
    axes = [axis for axis in range(1, grids.ndim) if grids.shape[axis] >= 3][-2:]
    reach = 1 if len(axes) > 1 else 4
    same = np.ones(grids.shape, bool)
    for axis in axes:
        centre = same.copy()
        for shift in (*range(-reach, 0), *range(1, reach + 1)):
            same &= np.roll(centre, shift, axis) & (np.roll(grids, shift, axis) == grids)
            if not same.any():
                return same
    for axis in axes:
        same = same | np.roll(same, reach, axis) | np.roll(same, -reach, axis)
    return same


def _sides(grid: tuple[int, ...], zoom: int) -> tuple[int, ...]:
    """Patches span the axes that are long enough, so a thin stack counts as separate planes."""
    long = [side >= 8 for side in grid] if max(grid) >= 8 else [True] * len(grid)
    side = zoom * _SIDE[sum(long)]
    return tuple(min(side, n) if spanned else 1 for n, spanned in zip(grid, long, strict=True))
