"""Where in a grid to take the tiles of a sample."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def spread_windows(grid: Sequence[int], sides: Sequence[int], size: int) -> list[tuple[slice, ...]]:
    """Tiles of about `size` points in all, spread over a grid; or the grid, if it is that small."""
    if math.prod(grid) <= 1.5 * size:
        return [(slice(None),) * len(grid)]
    tile = np.minimum(sides, grid)
    room = np.subtract(grid, tile)
    count = max(1, round(size / tile.prod()))
    # Multiples of irrational steps cover the grid evenly without falling in step with the data.
    steps = np.array([(math.sqrt(5) - 1) / 2, *np.sqrt(np.arange(2, len(tile))) % 1])
    numbers = np.arange(count)[:, None] + 0.5
    places = np.empty((count, len(tile)))
    roomiest_first = np.argsort(room, kind="stable")[::-1]
    places[:, roomiest_first] = np.hstack([numbers / count, numbers * steps % 1])[:, : len(tile)]
    corners = (places * (room + 1)).astype(int) // 8 * 8  # In step with JPEG's blocks.
    return [tuple(map(slice, corner.tolist(), (corner + tile).tolist())) for corner in corners]


def windows_around(
    places: NDArray, grid: Sequence[int], sides: Sequence[int], size: float = math.inf
) -> list[tuple[slice, ...]]:
    """Tiles that hold as many of these points as fit in `size` pixels, evenly picked."""
    tile = np.minimum(sides, grid)
    corners: list[NDArray] = []
    for place in places:
        if not any(np.all(np.abs(place - corner - tile / 2) < tile / 3) for corner in corners):
            corners.append(np.clip((place - tile // 2 + 4) // 8 * 8, 0, np.subtract(grid, tile)))
    every = max(math.ceil(len(corners) * tile.prod() / size), 1)
    return [tuple(map(slice, c.tolist(), (c + tile).tolist())) for c in corners[::every]]
