"""Panels, and curves and pictures on a user's coordinates, for each of our figures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.solvers.labelled import Axis


def panels(count: int, width: float = 3.2, most: int = 4) -> tuple[Any, list[Any]]:
    """A figure with this many axes, at `most` in a row."""
    import matplotlib.pyplot as plt  # Slow to import.

    rows = -(-count // most)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(width * columns, 3.2 * rows), layout="constrained")
    if "inline" in plt.get_backend():  # A notebook shows the returned figure; once is enough.
        plt.close(figure)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def shared_out(ax: Any, count: int) -> list[Any]:
    """A user's axes for this many drawings: one for all, or one each."""
    grid = list(np.ravel(ax))
    if len(grid) not in (1, count):
        raise ValueError(f"ax must be one set of axes, or one for each of {count}, got {len(grid)}")
    return grid * (count // len(grid))


def along(panel: Any, axis: Axis, size: int) -> NDArray:
    """The places of a curve's entries. Those that are even in their logarithm are drawn so."""
    if axis.values is None:
        return np.arange(size)
    panel.set_xlabel(axis.label)
    if axis.is_geometric:
        panel.set_xscale("log")
    return axis.values


def picture(panel: Any, plane: NDArray, axes: list[Axis], stride: int = 1, **style: Any) -> Any:
    """With its first row at the top."""
    if all(axis.values is None for axis in axes):
        panel.set(xticks=[], yticks=[])
        return panel.imshow(plane, **style)
    rows, columns = (
        stride * np.arange(side) if axis.values is None else axis.values[::stride]
        for axis, side in zip(axes, plane.shape, strict=False)
    )
    mesh = panel.pcolormesh(columns, rows, plane, shading="nearest", rasterized=True, **style)
    panel.set(ylabel=axes[0].label, xlabel=axes[1].label)
    panel.yaxis.set_inverted(bool(rows[0] < rows[-1]))
    return mesh
