"""The figures behind `Result.plot` and `BetaPath.plot`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from invgd.solvers.figures import panels

_CURVES = {"misfit": "Misfit", "change": "Relative change", "step": "Step size"}
_LARGEST_SIDE = 2048


def draw(result: Any) -> Figure:
    models = result.x if isinstance(result.x, dict) else {"Solution": result.x}
    contents: list[tuple[Any, ...]] = [
        (str(name), _show, x, result._channel_axis) for name, x in models.items()
    ]
    if result.psf is not None:
        contents.append(("PSF", _show, result.psf, None))
    if result._residual is not None:
        contents.append(("Residual", _residual, result._residual))
    if result._scores is not None:
        contents.append(("Choice of β", _choice, *result._scores))
    for name, title in _CURVES.items():
        if len(values := result.history.get(name, ())):
            contents.append((title, _curve, values, name != "misfit"))
    figure, grid = panels(len(contents), most=5)
    for panel, (title, fill, *arguments) in zip(grid, contents, strict=True):
        panel.set_title(title)
        fill(panel, *arguments)
    return figure


def draw_l_curve(path: Any) -> Figure:
    figure, (panel,) = panels(1, width=4.5)
    panel.plot(path.misfit, path.penalty, "o-")
    for beta, *point in zip(path.beta, path.misfit, path.penalty, strict=True):
        panel.annotate(f"{beta:.2g}", point, xytext=(4, 3), textcoords="offset points", fontsize=7)
    panel.set(title="L-curve, with β at each point", xlabel="misfit", ylabel="R(x)")
    panel.set(xscale=_scale(path.misfit), yscale=_scale(path.penalty))
    panel.margins(0.1)
    return figure


def _scale(values: NDArray) -> str:
    """Within one decade a logarithmic axis only crowds its labels."""
    return "log" if values.max() > 10 * values.min() > 0 else "linear"


def _curve(panel: Axes, values: NDArray, may_be_logarithmic: bool) -> None:
    panel.plot(np.arange(1, len(values) + 1), values, ".-")
    panel.set(xlabel="step", yscale="log" if may_be_logarithmic and values.min() > 0 else "linear")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def _choice(panel: Axes, betas: NDArray, scores: NDArray, chosen: float) -> None:
    panel.plot(betas, scores, "o-")
    panel.axvline(chosen, color="C1", label=f"chosen: {chosen:.3g}")
    panel.set(xscale="log", xlabel="β", ylabel="estimated error, above the least")
    panel.set_yscale("symlog", linthresh=10)
    panel.set_ylim(bottom=-1)
    panel.tick_params(which="minor", labelbottom=False)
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
    picture = panel.imshow(
        values[::stride, ::stride], "RdBu_r", clim=(-limit, limit), aspect="auto"
    )
    panel.figure.colorbar(picture, cax=panel.inset_axes((1.03, 0.1, 0.04, 0.8)))
    panel.set_axis_off()


def _show(panel: Axes, x: Any, channel_axis: int | None) -> None:
    """A curve, a picture, or the middle plane of a volume. Complex values show their modulus."""
    x = x[..., None] if channel_axis is None else np.moveaxis(x, channel_axis, -1)
    while x.ndim > 3:
        x = x[len(x) // 2]
    if x.ndim == 3:
        stride = -(-max(x.shape[:2]) // _LARGEST_SIDE)
        x = x[::stride, ::stride]
    x = np.abs(np.asarray(x)) if np.iscomplexobj(x) else np.asarray(x)
    if x.ndim == 2:
        panel.plot(x)
        return
    x = x[..., :3] if x.shape[-1] in (3, 4) else x.mean(axis=-1)
    panel.imshow((x - x.min()) / (np.ptp(x) or 1), cmap="gray")
    panel.set_axis_off()
