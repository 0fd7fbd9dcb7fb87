"""What the examples share: their size, test pictures, a score and a figure.

`python examples/NAME.py` saves `NAME.png` in the current folder. With INVGD_SMALL=1 in the
environment it solves a smaller problem.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from skimage import color, transform

SMALL = os.environ.get("INVGD_SMALL") == "1"
SIDE = 64 if SMALL else 256


def square(image: NDArray, side: int = SIDE) -> NDArray:
    """The top left square of a picture, in grey from 0 to 1, resized to side × side."""
    grey = color.rgb2gray(image) if image.ndim == 3 else image
    return transform.resize(grey[: min(grey.shape), : min(grey.shape)], (side, side))


def psnr(estimate: ArrayLike, truth: NDArray, peak: float | None = None) -> float:
    """The error in decibels below `peak`, by default the truth's range. Higher is better."""
    error = np.sqrt(np.mean(np.abs(np.asarray(estimate) - truth) ** 2))
    return float(20 * np.log10((peak or np.ptp(np.abs(truth))) / error))


def best(estimates: Iterable[ArrayLike], truth: NDArray) -> ArrayLike:
    """The estimate nearest the truth. Baselines are tuned this way, which no user could do."""
    return max(estimates, key=lambda estimate: psnr(estimate, truth))


def compare(
    name: str,
    truth: NDArray,
    estimates: Mapping[str, ArrayLike],
    data: Mapping[str, NDArray] | None = None,
    cmap: str = "gray",
) -> None:
    """Print each estimate's PSNR, the baseline's first, and draw them after the truth and data."""
    scored = {f"{label}: {psnr(x, truth):.2f} dB": x for label, x in estimates.items()}
    print(*scored, sep="\n")
    shown = _picture(truth)
    limits = dict.fromkeys(["Truth", *scored], (shown.min(), shown.max()))
    draw(name, {"Truth": truth, **(data or {}), **scored}, limits, cmap)


def compare_curves(
    name: str,
    truth: NDArray,
    estimates: Mapping[str, NDArray],
    data: NDArray,
    below: tuple[NDArray, NDArray],
) -> None:
    """The same for signals. A second panel shows another truth and its estimate."""
    figure = Figure((8, 4.6), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    upper.plot(data, color="0.7", linewidth=0.7, label="Data")
    for label, x in estimates.items():
        print(scored := f"{label}: {psnr(x, truth):.2f} dB")
        upper.plot(x, label=scored)
    upper.plot(truth, "k--", linewidth=1, label="Truth")
    lower.plot(below[1], color="C1", label="invgd")
    lower.plot(np.where(below[0], below[0], np.nan), "k.", label="Truth")
    upper.legend(fontsize=8)
    lower.legend(fontsize=8)
    figure.savefig(Path(f"{name}.png"), dpi=100)


def draw(
    name: str,
    panels: Mapping[str, ArrayLike],
    limits: Mapping[str, tuple[float, float]] | None = None,
    cmap: str = "gray",
) -> None:
    """Save titled pictures as `name.png`. Those with no entry in `limits` use their own range."""
    columns = 3 if len(panels) in (5, 6) else min(len(panels), 4)
    rows = -(-len(panels) // columns)
    figure = Figure((2.6 * columns, 2.8 * rows), layout="constrained")
    for index, (title, panel) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, box_aspect=1)
        axes.imshow(_picture(panel), cmap, aspect="auto", clim=(limits or {}).get(title))
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    figure.savefig(Path(f"{name}.png"), dpi=100)


def _picture(panel: ArrayLike) -> NDArray:
    """A complex image's magnitude, or the middle plane of a volume."""
    array = np.abs(panel) if np.iscomplexobj(np.asarray(panel)) else np.asarray(panel)
    return array[len(array) // 2] if array.ndim == 3 else array
