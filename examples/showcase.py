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
from scipy import sparse
from skimage import color, transform

SMALL = os.environ.get("INVGD_SMALL") == "1"
SIDE = 64 if SMALL else 256


def square(image: NDArray, side: int = SIDE) -> NDArray:
    """The top left square of a picture, in grey from 0 to 1, resized to side × side."""
    grey = color.rgb2gray(image) if image.ndim == 3 else image
    return transform.resize(grey[: min(grey.shape), : min(grey.shape)], (side, side))


def projector(side: int, angles: NDArray) -> sparse.csr_array:
    """The matrix of scikit-image's `radon`, with the rays of one view after another."""
    return sparse.vstack([_view(side, angle) for angle in angles], format="csr")


def _view(side: int, degrees: float) -> sparse.coo_array:
    """Sums along parallel rays, each sampled once a pixel by bilinear interpolation."""
    along, ray = np.indices((side, side)).reshape(2, -1)
    centre = side // 2 * (1 + 1j)
    points = centre + (ray + 1j * along - centre) * np.exp(-1j * np.radians(degrees))
    corners = np.floor(points.real) + 1j * np.floor(points.imag) + np.c_[[0, 1, 1j, 1 + 1j]]
    share = (1 - abs((points - corners).real)) * (1 - abs((points - corners).imag))
    pixel = np.ravel_multi_index(np.int_([corners.imag, corners.real]), (side, side), mode="clip")
    entries = share.ravel(), (np.tile(ray, 4), pixel.ravel())
    return sparse.coo_array(entries, shape=(side, side**2))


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
