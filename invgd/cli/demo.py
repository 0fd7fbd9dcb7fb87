"""`invgd demo`: two degraded photographs and a CT scan, restored with nothing tuned."""

import itertools
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from numba.core import event
from numpy.typing import NDArray
from scipy import ndimage

import invgd
from invgd import io
from invgd._kernels.blas import serial_blas
from invgd.cli import demo_scan
from invgd.cli.console import Console
from invgd.cli.degrade import degrade
from invgd.cli.figures import require_figure_path, save_figure
from invgd.cli.warm_up import compiling_ahead
from invgd.io.files import quantise
from invgd.jobs import quality

_READ_NOISE = 1.5  # In photons.
_CREDIT = "Photograph by Lav Varshney (CC0)"

T = TypeVar("T")


@dataclass(frozen=True)
class Case:
    command: str
    damage: str
    photons: float  # At white.
    softness: float = 0.0  # Of the noise, in pixels: demosaicing spreads it over neighbours.
    psf: str | None = None


@dataclass(frozen=True)
class Outcome:
    command: str
    titles: tuple[str, str]
    before: NDArray
    after: NDArray
    truth: NDArray
    peak: float
    facts: dict[str, Any]

    def psnr(self, picture: NDArray) -> float:
        return quality.psnr(picture, self.truth, self.peak)

    def record(self) -> dict[str, Any]:
        scores = {"psnr_before": self.psnr(self.before), "psnr_after": self.psnr(self.after)}
        return {"command": self.command, **scores, **self.facts}

    def summary(self) -> str:
        line = "{command}: PSNR {psnr_before:.2f} → {psnr_after:.2f} dB in {seconds:.2f} s"
        if self.facts["compiling_seconds"]:
            line += ", after {compiling_seconds:.1f} s of compiling"
        return line.format(**self.record())


_CASES = (
    Case("denoise", "Camera noise", photons=90, softness=0.5),
    Case("deblur", "Motion blur and camera noise", photons=20_000, psf="motion:15,30"),
)


def run(args: Namespace, console: Console) -> None:
    path = Path(args.output) if args.output else _default_path(args.force)
    require_figure_path(path, overwrite=args.force)

    photograph, progress = _photograph(), console.shows_progress
    # The first case takes longest to compile, so a second process does that while the others run.
    # BLAS's threads would only compete with it.
    with compiling_ahead(f"import {__name__} as demo; demo.rehearse()"), serial_blas():
        scan, times = _timed(partial(demo_scan.scan, progress))
        titles = f"CT, {demo_scan.VIEWS} views, back-projection", "invgd.solve"
        ct = Outcome("solve", titles, scan.back_projection, scan.x, scan.truth, 1, times)
        if not console.as_json:  # Scripts count on a line for each photograph and the figure.
            console.result(f"{ct.summary()}; CT and its error map, with σ and β left open", {})
        outcomes = [_played(case, photograph, progress) for case in _CASES[::-1]][::-1]
    for each in outcomes:
        console.result(f"{each.summary()}; the noise found: {each.facts['noise']}", each.record())
    save_figure(_draw([*outcomes, ct], scan), path, overwrite=args.force)
    console.result(f"before and after: {path}", {"output": str(path), "scan": ct.record()})


def rehearse() -> None:
    """Compile what the first case needs."""
    _played(_CASES[0], _photograph(), progress=False)


def _photograph() -> io.Image:
    with resources.as_file(resources.files(__package__) / "data" / "camera.png") as file:
        return io.read(file)


def _timed(call: Callable[[], T]) -> tuple[T, dict[str, Any]]:
    start, spans = time.perf_counter(), [0.0]
    with event.install_timer("numba:compile", spans.append):
        value = call()
    compiled = sum(spans)
    return value, {"seconds": time.perf_counter() - start - compiled, "compiling_seconds": compiled}


def _default_path(force: bool) -> Path:
    """A second run should neither fail nor replace anything."""
    names = (f"invgd-demo{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
    return next(path for path in map(Path, names) if force or not path.exists())


def _played(case: Case, photograph: io.Image, progress: bool) -> Outcome:
    truth, psf = photograph.pixels, io.read_psf(case.psf) if case.psf else None
    before = quantise(_shot(degrade(photograph, psf, 0, seed=0), case), truth.dtype)
    recipe, arguments = (invgd.denoise, ()) if psf is None else (invgd.deblur, (psf,))
    result, times = _timed(partial(recipe, before, *arguments, progress=progress))
    titles, facts = (case.damage, f"invgd.{case.command}"), times | {"noise": str(result.noise)}
    return Outcome(case.command, titles, before, quantise(result.x, truth.dtype), truth, 255, facts)


def _shot(scene: NDArray, case: Case) -> NDArray:
    """With the noise of photons and of the read-out."""
    random, gain = np.random.default_rng(0), 255 / case.photons
    counts = random.normal(random.poisson(scene.clip(0) / gain), _READ_NOISE)
    return scene + ndimage.gaussian_filter(gain * counts - scene, case.softness) * (
        1 + case.softness
    )


def _draw(outcomes: list[Outcome], scan: demo_scan.Scan) -> Figure:
    figure = Figure(figsize=(16.4, 9), dpi=100, layout="constrained")
    *columns, errors = figure.subplots(2, 4).T
    for column, outcome in zip(columns, outcomes, strict=True):
        pairs = zip(outcome.titles, (outcome.before, outcome.after), strict=True)
        pictures = {f"{title}: {outcome.psnr(each):.1f} dB": each for title, each in pairs}
        _show(column, pictures, cmap="gray", vmin=0, vmax=outcome.peak)
    maps = {
        "The reconstruction's true error": np.abs(scan.x - scan.truth),
        "invgd.uncertainty: its standard deviation": scan.std,
    }
    figure.colorbar(_show(errors, maps, cmap="magma", vmin=0, vmax=0.12), ax=errors, shrink=0.5)
    figure.supxlabel(_CREDIT, color="0.4", fontsize="medium")
    return figure


def _show(column: NDArray, pictures: dict[str, NDArray], **style: Any) -> Any:
    for axes, (title, picture) in zip(column, pictures.items(), strict=True):
        shown = axes.imshow(picture, **style)
        axes.set_title(title, fontsize="large")
        axes.set_axis_off()
    return shown
