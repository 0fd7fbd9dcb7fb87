"""The figures behind `Result.plot` and `BetaPath.plot`."""

import base64
import io
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from invgd.solvers.figures import along, panels, picture, shared_out
from invgd.solvers.labelled import Axis, axes_of, by_name

_CURVES = {"misfit": "Misfit", "change": "Relative change", "step": "Step size"}
_LARGEST_SIDE = 2048


def draw(result: Any, ax: Any, coordinates: Any) -> Figure:
    contents = _models(result, coordinates)
    if ax is not None:
        for panel, (name, fill, *arguments) in zip(
            shared_out(ax, len(contents)), contents, strict=True
        ):
            fill(panel, *arguments, label=name)
        return panel.figure
    contents += _diagnostics(result)
    for name, title in _CURVES.items():
        if len(values := result.history.get(name, ())):
            contents.append((title, _curve, values, name != "misfit"))
    return _filled(*panels(len(contents), most=5), contents)


def html(result: Any) -> str:
    """Its summary, above a small figure. A Dask array is not computed for that."""
    text = f"<p><code>{escape(repr(result))}</code></p>"
    if not all(isinstance(x, np.ndarray) for x in by_name(result.x).values()):
        return text
    contents, png = _models(result, None) + _diagnostics(result), io.BytesIO()
    figure = Figure(figsize=(3.2 * len(contents), 2.8), dpi=80, layout="constrained")
    _filled(figure, figure.subplots(1, len(contents), squeeze=False)[0], contents).savefig(
        png, format="png"
    )
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'{text}<img alt="The solution" src="{source}">'


def draw_path(path: Any, ax: Axes | None) -> Figure:
    has_curve = not np.isnan(path.penalty).any()
    if ax is not None:
        (_l_curve if has_curve else _risk)(ax, path)
        return ax.figure  # type: ignore[return-value]
    contents = [("L-curve, with β at each point", _l_curve, path)] * has_curve
    contents += [("Choice of β", _risk, path), ("Degrees of freedom", _freedom, path)]
    return _filled(*panels(len(contents), width=4), contents)


def _models(result: Any, coordinates: Any) -> list[tuple[Any, ...]]:
    axes, is_one = axes_of(by_name(result.x), coordinates), not isinstance(result.x, dict)
    return [
        ("Solution" if is_one else str(name), _show, x, result._channel_axis, axes[name])
        for name, x in by_name(result.x).items()
    ]


def _diagnostics(result: Any) -> list[tuple[Any, ...]]:
    contents = [
        ("PSF", _show, result.psf, None, None),
        ("Residual", _residual, result._residual),
        ("Choice of β", _risk, result.path),
    ]
    return [each for each in contents if each[2] is not None]


def _filled(figure: Figure, grid: Any, contents: list[Any]) -> Figure:
    for panel, (title, fill, *arguments) in zip(grid, contents, strict=True):
        panel.set_title(title)
        fill(panel, *arguments)
    return figure


def _l_curve(panel: Axes, path: Any) -> None:
    """Towards the flat end R vanishes, which would leave no room for the corner."""
    penalty = path.penalty.clip(1e-6 * np.median(path.penalty))
    panel.plot(path.misfit, penalty, "o-", markersize=4)
    for k in range(0, len(path.beta), -(-len(path.beta) // 11)):
        point = path.misfit[k], penalty[k]
        panel.annotate(
            f"{path.beta[k]:.2g}", point, xytext=(4, 3), textcoords="offset points", fontsize=7
        )
    if path.chosen:
        star = (np.interp(path.chosen, path.beta, each) for each in (path.misfit, penalty))
        panel.plot(*star, "*", color="C1", markersize=12)
    panel.set(xlabel="misfit", ylabel="R(x)", xscale=_scale(path.misfit), yscale=_scale(penalty))
    panel.margins(0.1)


def _scale(values: NDArray) -> str:
    """Within one decade a logarithmic axis only crowds its labels."""
    return "log" if values.max() > 10 * values.min() > 0 else "linear"


def _curve(panel: Axes, values: NDArray, may_be_logarithmic: bool) -> None:
    panel.plot(np.arange(1, len(values) + 1), values, ".-")
    panel.set(xlabel="step", yscale="log" if may_be_logarithmic and values.min() > 0 else "linear")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _risk(panel: Axes, path: Any) -> None:
    _along_beta(panel, path, path.cautious_risk)
    panel.set_yscale("symlog", linthresh=10)
    panel.set(ylabel="estimated error, above the least", ylim=(-1, None))


def _freedom(panel: Axes, path: Any) -> None:
    _along_beta(panel, path, path.freedom)


def _along_beta(panel: Axes, path: Any, values: NDArray) -> None:
    panel.plot(path.beta, values, "o-", markersize=4)
    panel.set(xscale="log", xlabel="β")
    panel.tick_params(which="minor", labelbottom=False)
    if path.chosen:
        panel.axvline(path.chosen, color="C1", label=f"chosen: {path.chosen:.3g}")
        panel.legend()


def _residual(panel: Axes, residual: NDArray) -> None:
    """It should look like noise. Complex values show their real part."""
    values = np.atleast_1d(residual.real.squeeze())
    while values.ndim > 2:
        values = values[len(values) // 2]
    if values.ndim == 1:
        panel.plot(np.arange(values.size), values, ".", markersize=2 if values.size > 100 else 6)
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set_xlabel("datum")
        return
    stride, limit = -(-max(values.shape) // _LARGEST_SIDE), 3 * float(values.std()) or 1
    image = panel.imshow(values[::stride, ::stride], "RdBu_r", clim=(-limit, limit), aspect="auto")
    panel.figure.colorbar(image, cax=panel.inset_axes((1.03, 0.1, 0.04, 0.8)))
    panel.set_axis_off()


def _show(
    panel: Axes, x: Any, channel_axis: int | None, axes: list[Axis] | None, label: str | None = None
) -> None:
    """A curve, a picture, or the middle plane of a volume. Complex values show their modulus."""
    axes = list(axes or [Axis("", None)] * x.ndim)
    if channel_axis is not None:
        del axes[channel_axis]
    x = x[..., None] if channel_axis is None else np.moveaxis(x, channel_axis, -1)
    while x.ndim > 3:
        x = x[len(x) // 2]
    stride = -(-max(x.shape[:2]) // _LARGEST_SIDE) if x.ndim == 3 else 1
    x = x[::stride, ::stride] if x.ndim == 3 else x
    x = np.abs(np.asarray(x)) if np.iscomplexobj(x) else np.asarray(x)
    if x.ndim == 2:
        panel.plot(along(panel, axes[-1], len(x)), x, "o" if len(x) == 1 else "-", label=label)
        return
    x = x[..., :3] if x.shape[-1] in (3, 4) else x.mean(axis=-1)
    x = (x - x.min()) / (np.ptp(x) or 1) if x.ndim == 3 else x
    picture(panel, x, axes[-2:], stride, cmap="gray")
