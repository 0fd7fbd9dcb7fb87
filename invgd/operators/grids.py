"""What a user may say of a grid: its regions, and its positions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check


def checked_labels(mask: ArrayLike, dims: tuple[int, ...]) -> NDArray:
    """A number for each cell's region. A false cell gets NaN, which equals no other."""
    given = check.numeric_array("mask", mask)
    if given.dtype.kind == "f":
        raise TypeError(f"mask must be booleans or integer labels, got dtype {given.dtype}")
    labels = check.broadcast("mask", given, dims) if given.ndim > 1 else given
    if not check.fits(labels.shape, dims):
        raise ValueError(f"mask has shape {given.shape}, which does not fit {dims}")
    return (np.where(labels, 1, np.nan) if given.dtype == bool else labels).reshape(dims)


def checked_steps(coordinates: Any, sides: list[int]) -> list[NDArray]:
    """The distances between neighbours along each axis. A single axis needs no list round it."""
    if not np.iterable(coordinates):
        raise TypeError(f"coordinates must be each axis's positions, got {coordinates!r}")
    each = [coordinates] if all(map(np.isscalar, coordinates)) else list(coordinates)
    if len(each) != len(sides):
        raise ValueError(f"coordinates must be {len(sides)} arrays, one an axis, got {len(each)}")
    steps = []
    for given, side in zip(each, sides, strict=True):
        positions = check.finite_array("coordinates", given).astype(float)
        if positions.shape != (side,):
            raise ValueError(
                f"coordinates have shape {positions.shape} for an axis of {side} cells"
            )
        steps.append(np.diff(positions))
        if not (np.all(steps[-1] > 0) or np.all(steps[-1] < 0)):
            raise ValueError("coordinates must rise or fall all along an axis, with none twice")
    return steps
