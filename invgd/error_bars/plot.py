"""The figure behind `Uncertainty.plot`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from invgd.solvers import panels

_FEW = 30  # So few entries are drawn as points with bars.


def draw(bars: Any) -> Figure:
    arrays = bars.x, bars.std, *bars.interval(0.9)
    named = [each if isinstance(each, dict) else {"x": each} for each in arrays]
    fields = {name: [np.squeeze(each[name]) for each in named] for name in named[0]}
    count = sum(1 if x.ndim < 2 else 2 * len(_slices(x)) for x, *_ in fields.values())
    has_volume = any(x.ndim > 2 for x, *_ in fields.values())
    figure, grid = panels(count, width=4.2, most=3 if has_volume else 2)
    places = iter(grid)
    for name, (x, std, low, high) in fields.items():
        if x.ndim < 2:
            _band(next(places), name, *map(np.atleast_1d, (x, low, high)))
            continue
        for title, values, colours in ((str(name), x, "gray"), (f"std of {name}", std, "magma")):
            shown = np.abs(values) if np.iscomplexobj(values) else values
            finite = shown[np.isfinite(shown)]
            limits = (finite.min(), finite.max()) if finite.size else (0, 1)
            for where, plane in _slices(shown).items():
                _map(next(places), title + where, plane, colours, limits)
    return figure


def _slices(x: NDArray) -> dict[str, NDArray]:
    """An image, or the middle plane across each axis of a volume."""
    while x.ndim > 3:
        x = x[len(x) // 2]
    if x.ndim == 2:
        return {"": x}
    return {f", axis {a} at {n // 2}": x.take(n // 2, a) for a, n in enumerate(x.shape)}


def _map(
    panel: Axes, title: str, plane: NDArray, colours: str, limits: tuple[float, float]
) -> None:
    is_infinite = np.isinf(plane)
    picture = panel.imshow(np.ma.masked_array(plane, is_infinite), colours, clim=limits)
    if max(plane.shape) > 4 * min(plane.shape):
        panel.set_aspect("auto")
    panel.set_title(title + " (blue: infinite)" * bool(is_infinite.any()))
    panel.set(xticks=[], yticks=[], facecolor="deepskyblue")
    panel.figure.colorbar(picture, ax=panel, shrink=0.8)


def _band(panel: Axes, name: Any, x: NDArray, low: NDArray, high: NDArray) -> None:
    places, is_infinite = np.arange(x.size), np.isinf(low) | np.isinf(high)
    for part in (np.real, np.imag)[: 1 + np.iscomplexobj(x)]:
        ends = [np.where(is_infinite, np.nan, part(end)) for end in (low, high)]
        if x.size <= _FEW:
            panel.errorbar(places, part(x), np.abs(ends - part(x)), fmt="o", capsize=3)
            panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        else:
            panel.fill_between(places, ends[0], ends[1], alpha=0.3, linewidth=0)
            panel.plot(places, part(x))
    if is_infinite.any():
        edges, whole = np.arange(x.size + 1).repeat(2)[1:-1] - 0.5, panel.get_xaxis_transform()
        panel.fill_between(edges, 0, is_infinite.repeat(2), color="0.85", transform=whole, zorder=0)
    panel.set(
        title=f"{name}, with its 90 % interval" + " (grey: infinite)" * bool(is_infinite.any()),
        xlabel="entry",
    )
