"""The report: before, after, what was removed, and how the solver got there."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from invgd._checks import shape_text
from invgd.cli.console import plain
from invgd.io import Image
from invgd.io.image import metadata_of
from invgd.jobs.frames import Frames
from invgd.jobs.recipes import Restoration

if TYPE_CHECKING:
    from invgd import Result

_CURVES = {"misfit": "Misfit (RMS)", "change": "Relative change", "step": "Step size"}
_LONGEST_SIDE = 1500
_LONGEST_NAME, _LONGEST_LINE = 100, 120


def draw_report(
    image: Image, restoration: Restoration, psf: NDArray | None, heading: list[str]
) -> Figure:
    """`heading` is the file's name, then a line of figures. A stack shows its middle plane."""
    frames, index = Frames(image), restoration.example_index
    before, after = frames.split(image.pixels)[index], frames.split(restoration.pixels)[index]
    place = frames.labels()[index]
    if len(frames.space) == 3:
        middle = len(before) // 2
        before, after, place = before[middle], after[middle], f"{place} Z={middle}".strip()

    is_signal = len(frames.space) == 1
    height = 2.5 if is_signal else float(np.clip(3.9 * before.shape[0] / before.shape[1], 1.5, 6))
    figure = Figure(figsize=(12, height + 3.7), dpi=100, layout="constrained")
    name, numbers = plain(heading[0]), heading[1]
    name = name if len(name) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}"
    numbers = textwrap.fill(numbers, _LONGEST_LINE)
    title = f"{name} at {place}" if place else name
    figure.suptitle(f"{title}\n{numbers}", parse_math=False, usetex=False)
    rows = figure.add_gridspec(2, height_ratios=[height + 0.3, 2.7])
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])

    if is_signal:
        _draw_signals(top.subplots(1, 3), before, after)
    else:
        _draw_pictures(top.subplots(1, 3), before, after, metadata_of(image).colour == "cmyk")
    panels = bottom.subplots(1, len(_CURVES) + (psf is not None))
    for axes, name in zip(panels, _CURVES, strict=False):
        _draw_curve(axes, restoration.example, name)
    if psf is not None:
        _draw_psf(panels[-1], psf)
    return figure


def _draw_pictures(panels: NDArray, before: NDArray, after: NDArray, is_cmyk: bool) -> None:
    is_8_bit = before.dtype == np.uint8
    stride = -(-max(before.shape[:2]) // _LONGEST_SIDE)
    before, after = (
        _displayable(a[::stride, ::stride], is_cmyk, is_8_bit) for a in (before, after)
    )
    removed = before - after
    # Micrographs fill a small part of their type's range.
    low, high = (0, 255) if is_8_bit else np.percentile(after, [0.1, 99.9])
    reach = float(np.nanpercentile(np.abs(removed), 99.5))
    _show(panels[0], before, low, high, "Before")
    _show(panels[1], after, low, high, "After")
    _show(panels[2], removed, -reach, reach, f"Removed (grey is 0, white is {reach:.3g})")


def _displayable(picture: NDArray, is_cmyk: bool, is_8_bit: bool) -> NDArray:
    """Grey or RGB in floating point, with NaN for what is missing."""
    picture = np.where(np.isfinite(picture), picture, np.nan).astype(np.float64)
    if is_cmyk and picture.shape[2:] == (4,):
        full = 255 if is_8_bit else 65535
        return (full - picture[..., :3]) * (1 - picture[..., 3:] / full)
    return picture.mean(axis=-1) if picture.ndim == 3 and picture.shape[-1] != 3 else picture


def _show(axes: Axes, picture: NDArray, low: float, high: float, title: str) -> None:
    scaled = (picture - low) / (high - low) if high > low else np.full_like(picture, 0.5)
    axes.imshow(np.nan_to_num(scaled).clip(0, 1), cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()


def _draw_signals(panels: NDArray, before: NDArray, after: NDArray) -> None:
    signals = {"Before": before, "After": after, "Removed": before.astype(float) - after}
    panels[1].sharey(panels[0])
    for axes, (title, signal) in zip(panels, signals.items(), strict=True):
        axes.plot(signal, linewidth=0.8)
        axes.set_title(title)


def _draw_curve(axes: Axes, result: "Result", name: str) -> None:
    """One line for each stage, end to end."""
    start, drawn = 1, []
    for label, stage in _stages(result):
        values = np.asarray(stage.history.get(name, []), dtype=float)
        steps = start + np.arange(len(values))
        axes.plot(steps, values, ".-", linewidth=1, markersize=4, label=label)
        start += stage.iterations
        drawn += values[np.isfinite(values) & (values > 0)].tolist()
    axes.set(title=_CURVES[name], xlabel="step")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    if not drawn:
        axes.text(0.5, 0.5, "none to show", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
    elif max(drawn) > 10 * min(drawn):
        axes.set_yscale("log", nonpositive="mask")
    if name == "misfit" and drawn:
        if result.sigma:
            axes.axhline(result.sigma, color="0.4", linestyle="--", linewidth=1, label="σ")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")


def _stages(result: "Result", label: str = "") -> Iterator[tuple[str, "Result"]]:
    if not result.stages and result.iterations:
        yield label, result
    for name, stage in result.stages.items():
        yield from _stages(stage, name)


def _draw_psf(axes: Axes, psf: NDArray) -> None:
    picture = psf.sum(axis=0) if psf.ndim == 3 else np.atleast_2d(psf)
    axes.imshow(picture, cmap="gray", vmin=min(picture.min(), 0), interpolation="nearest")
    axes.set_title(f"PSF, {shape_text(psf.shape)}")
    axes.set_axis_off()
