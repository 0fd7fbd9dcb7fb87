"""`invgd demo`: a photograph degraded in two ways, and restored with nothing tuned."""

import itertools
import time
from argparse import Namespace
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

import invgd
from invgd import io
from invgd._kernels.jit import compiling
from invgd.cli.console import Console
from invgd.cli.degrade import degrade
from invgd.cli.figures import require_figure_path, save_figure
from invgd.cli.warm_up import compiling_ahead
from invgd.io.files import quantise
from invgd.jobs import quality

_READ_NOISE = 1.5  # In photons.
_CREDIT = "Photograph by Lav Varshney (CC0)"


@dataclass(frozen=True)
class Case:
    command: str
    damage: str
    photons: float  # At white.
    softness: float = 0.0  # Of the noise, in pixels: demosaicing spreads it over neighbours.
    psf: str | None = None


@dataclass(frozen=True)
class Outcome:
    before: NDArray
    after: NDArray
    psnr_before: float
    psnr_after: float
    seconds: float
    compiling_seconds: float
    noise: str


_CASES = (
    Case("denoise", "Camera noise", photons=90, softness=0.5),
    Case("deblur", "Motion blur and camera noise", photons=20_000, psf="motion:15,30"),
)


def run(args: Namespace, console: Console) -> None:
    path = Path(args.output) if args.output else _default_path(args.force)
    require_figure_path(path, overwrite=args.force)

    photograph, outcomes = _photograph(), {}
    with compiling_ahead(f"import {__name__} as demo; demo.rehearse()"):
        for case in _CASES:
            outcomes[case] = _play(case, photograph, console.shows_progress)
            _tell(case, outcomes[case], console)
    save_figure(_draw(outcomes), path, overwrite=args.force)
    console.result(f"before and after: {path}", {"output": str(path)})


def rehearse() -> None:
    """Compile what the last case needs."""
    _play(_CASES[-1], _photograph(), progress=False)


def _photograph() -> io.Image:
    with resources.as_file(resources.files(__package__) / "data" / "camera.png") as file:
        return io.read(file)


def _tell(case: Case, outcome: Outcome, console: Console) -> None:
    record = {name: each for name, each in vars(outcome).items() if np.ndim(each) == 0}
    summary = "PSNR {psnr_before:.2f} → {psnr_after:.2f} dB in {seconds:.2f} s".format(**record)
    if outcome.compiling_seconds:
        summary += f", after {outcome.compiling_seconds:.1f} s of compiling"
    summary += f"; the noise found: {outcome.noise}"
    console.result(f"{case.command}: {summary}", {"command": case.command, **record})


def _default_path(force: bool) -> Path:
    """A second run should neither fail nor replace anything."""
    names = (f"invgd-demo{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
    return next(path for path in map(Path, names) if force or not path.exists())


def _play(case: Case, photograph: io.Image, progress: bool) -> Outcome:
    truth, psf = photograph.pixels, io.read_psf(case.psf) if case.psf else None
    before = quantise(_shot(degrade(photograph, psf, 0, seed=0), case), truth.dtype)
    recipe, arguments = (invgd.denoise, ()) if psf is None else (invgd.deblur, (psf,))
    start, compiled = time.perf_counter(), compiling.seconds
    result = recipe(before, *arguments, progress=progress)
    compiled, after = compiling.seconds - compiled, quantise(result.x, truth.dtype)
    seconds = time.perf_counter() - start - compiled
    psnr_before, psnr_after = (quality.psnr(pixels, truth, 255) for pixels in (before, after))
    return Outcome(before, after, psnr_before, psnr_after, seconds, compiled, str(result.noise))


def _shot(scene: NDArray, case: Case) -> NDArray:
    """With the noise of photons and of the read-out."""
    random, gain = np.random.default_rng(0), 255 / case.photons
    counts = random.normal(random.poisson(scene.clip(0) / gain), _READ_NOISE)
    return scene + ndimage.gaussian_filter(gain * counts - scene, case.softness) * (
        1 + case.softness
    )


def _draw(outcomes: dict[Case, Outcome]) -> Figure:
    figure = Figure(figsize=(10.6, 11.7), dpi=100, layout="constrained")
    for row, (case, outcome) in zip(figure.subplots(2, 2), outcomes.items(), strict=True):
        pictures = {
            f"{case.damage}: {outcome.psnr_before:.1f} dB": outcome.before,
            f"invgd {case.command}: {outcome.psnr_after:.1f} dB": outcome.after,
        }
        for axes, (title, picture) in zip(row, pictures.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=255)
            axes.set_title(title, fontsize="x-large")
            axes.set_axis_off()
    figure.supxlabel(_CREDIT, color="0.4", fontsize="medium")
    return figure
