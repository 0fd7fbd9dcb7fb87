"""The figure behind `Result.plot`."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_CURVES = {"misfit": "Misfit", "change": "Relative change", "step": "Step size"}
_LARGEST_SIDE = 2048


def draw(result: Any) -> Figure:
    curves = {
        title: result.history[k] for k, title in _CURVES.items() if len(result.history.get(k, ()))
    }
    models = result.x if isinstance(result.x, dict) else {"Solution": result.x}
    pictures = {str(name): (x, result._channel_axis) for name, x in models.items()}
    if result.psf is not None:
        pictures["PSF"] = result.psf, None
    count = len(pictures) + len(curves)
    figure, (panels,) = plt.subplots(
        1, count, figsize=(3.2 * count, 3.2), layout="constrained", squeeze=False
    )
    for panel, title in zip(panels, [*pictures, *curves], strict=True):
        panel.set_title(title)
        if title in pictures:
            _show(panel, *pictures[title])
        else:
            panel.plot(np.arange(1, len(curves[title]) + 1), curves[title], ".-")
            panel.set(
                xlabel="step",
                yscale="log" if title != "Misfit" and curves[title].min() > 0 else "linear",
            )
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if "inline" in plt.get_backend():  # A notebook shows the returned figure; once is enough.
        plt.close(figure)
    return figure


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
