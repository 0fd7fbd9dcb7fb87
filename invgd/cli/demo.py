"""`invgd demo`: a photograph degraded in two ways, and restored with nothing tuned."""

import itertools
import time
from argparse import Namespace
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from matplotlib.figure import Figure
from numpy.typing import NDArray

import invgd
from invgd import io
from invgd.cli.console import Console
from invgd.cli.degrade import degrade
from invgd.cli.figures import require_figure_path, save_figure
from invgd.io.files import quantise
from invgd.jobs import quality

_CREDIT = "Photograph by Lav Varshney (CC0)"


@dataclass(frozen=True)
class Case:
    command: str
    damage: str
    sigma: float
    psf: str | None = None


@dataclass(frozen=True)
class Outcome:
    before: NDArray
    after: NDArray
    psnr_before: float
    psnr_after: float
    seconds: float


_CASES = (
    Case("denoise", "Noise, σ = 20", sigma=20),
    Case("deblur", "Motion blur and noise, σ = 1", sigma=1, psf="motion:15,30"),
)


def run(args: Namespace, console: Console) -> None:
    path = Path(args.output) if args.output else _default_path(args.force)
    require_figure_path(path, overwrite=args.force)
    with resources.as_file(resources.files(__package__) / "data" / "camera.png") as file:
        photograph = io.read(file)

    outcomes = {}
    for case in _CASES:
        outcomes[case] = outcome = _play(case, photograph, console)
        record = {name: getattr(outcome, name) for name in ("psnr_before", "psnr_after", "seconds")}
        summary = "PSNR {psnr_before:.2f} → {psnr_after:.2f} dB in {seconds:.2f} s".format(**record)
        console.result(f"{case.command}: {summary}", {"command": case.command, **record})
    save_figure(_draw(outcomes), path, overwrite=args.force)
    console.result(f"before and after: {path}", {"output": str(path)})


def _default_path(force: bool) -> Path:
    """A second run should neither fail nor replace anything."""
    names = (f"invgd-demo{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
    return next(path for path in map(Path, names) if force or not path.exists())


def _play(case: Case, photograph: io.Image, console: Console) -> Outcome:
    truth, psf = photograph.pixels, io.read_psf(case.psf) if case.psf else None
    before = quantise(degrade(photograph, psf, case.sigma, seed=0), truth.dtype)
    recipe, arguments = (invgd.denoise, ()) if psf is None else (invgd.deblur, (psf,))
    start = time.perf_counter()
    after = quantise(recipe(before, *arguments, progress=console.shows_progress).x, truth.dtype)
    seconds = time.perf_counter() - start
    psnr_before, psnr_after = (quality.psnr(pixels, truth, 255) for pixels in (before, after))
    return Outcome(before, after, psnr_before, psnr_after, seconds)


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
