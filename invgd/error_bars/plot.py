"""The figure behind `Uncertainty.plot`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from invgd.solvers import along, axes_of, by_name, panels, picture, shared_out

_FEW = 30  # So few entries are drawn as points with bars.


def draw(bars: Any, ax: Any, coordinates: Any) -> Figure:
    x, std, low, high = map(by_name, (bars.x, bars.std, *bars.interval(0.9)))
    contents: list[tuple[Any, ...]] = []
    for name, own in axes_of(x, coordinates).items():
        axes = [axis for axis, side in zip(own, x[name].shape, strict=True) if side > 1] or own[:1]
        if len(axes) < 2:
            contents.append(
                (_band, name, axes[0], *(each[name].ravel() for each in (x, low, high)))
            )
            continue
        maps = (str(name), x[name], "gray"), (f"std of {name}", std[name], "magma")
        for title, values, colours in maps[ax is not None :]:
            shown = np.squeeze(np.abs(values) if np.iscomplexobj(values) else values)
            finite = shown[np.isfinite(shown)]
            limits = (finite.min(), finite.max()) if finite.size else (0, 1)
            for where, plane, kept in _slices(shown, axes)[: None if ax is None else 1]:
                contents.append((_map, title + where, kept, plane, colours, limits))
    most = 3 if any(np.squeeze(each).ndim > 2 for each in x.values()) else 2
    grid = panels(len(contents), 4.2, most)[1] if ax is None else shared_out(ax, len(contents))
    for panel, (fill, *arguments) in zip(grid, contents, strict=True):
        fill(panel, *arguments)
    return grid[0].figure


def _slices(x: NDArray, axes: list[Any]) -> list[tuple[str, NDArray, list[Any]]]:
    """An image, or the middle plane across each axis of a volume."""
    while x.ndim > 3:
        x, axes = x[len(x) // 2], axes[1:]
    if x.ndim == 2:
        return [("", x, axes)]
    return [
        (f", axis {a} at {n // 2}", x.take(n // 2, a), axes[:a] + axes[a + 1 :])
        for a, n in enumerate(x.shape)
    ]


def _map(
    panel: Axes,
    title: str,
    axes: list[Any],
    plane: NDArray,
    colours: str,
    limits: tuple[float, float],
) -> None:
    is_infinite = np.isinf(plane)
    image = picture(panel, np.ma.masked_array(plane, is_infinite), axes, cmap=colours, clim=limits)
    if max(plane.shape) > 4 * min(plane.shape):
        panel.set_aspect("auto")
    panel.set_title(title + " (blue: infinite)" * bool(is_infinite.any()))
    panel.set_facecolor("deepskyblue")
    panel.figure.colorbar(image, ax=panel, shrink=0.8)


def _band(panel: Axes, name: Any, axis: Any, x: NDArray, low: NDArray, high: NDArray) -> None:
    panel.set_xlabel("entry")
    places, is_infinite = along(panel, axis, x.size), np.isinf(low) | np.isinf(high)
    for part in (np.real, np.imag)[: 1 + np.iscomplexobj(x)]:
        ends = [np.where(is_infinite, np.nan, part(end)) for end in (low, high)]
        if x.size <= _FEW:
            panel.errorbar(places, part(x), np.abs(ends - part(x)), fmt="o", capsize=3)
            if axis.values is None:
                panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        else:
            panel.fill_between(places, ends[0], ends[1], alpha=0.3, linewidth=0)
            panel.plot(places, part(x))
    if is_infinite.any():
        halves, whole = np.arange(x.size + 1) - 0.5, panel.get_xaxis_transform()
        edges = halves if axis.values is None else np.interp(halves, np.arange(x.size), places)
        edges = edges.repeat(2)[1:-1]
        panel.fill_between(edges, 0, is_infinite.repeat(2), color="0.85", transform=whole, zorder=0)
    panel.set_title(
        f"{name}, with its 90 % interval" + " (grey: infinite)" * bool(is_infinite.any())
    )
