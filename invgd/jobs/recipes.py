"""From options to calls of a recipe, frame by frame."""

import gc
import sys
import time
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import invgd
from invgd import _checks as check
from invgd.io.files import naming, quantise
from invgd.io.kernels import StoredPsf
from invgd.io.limits import PsfLimit
from invgd.io.psf_voxels import at_spacing
from invgd.jobs.frames import Frames, precise
from invgd.jobs.job import Listener, counted
from invgd.jobs.options import Options

if TYPE_CHECKING:
    from invgd import Result

#: The record of a frame that has no data.
BLANK_FRAME = {"sigma": None, "beta": None, "noise": None, "iterations": 0, "converged": True}


@dataclass(frozen=True)
class Restoration:
    """The restored pixels in the output's type, and how they came about."""

    pixels: NDArray
    #: σ, β and the steps of each frame.
    frames: list[dict[str, Any]]
    seconds: float
    #: One frame's whole result, for the report. Keeping them all would double the memory.
    example: "Result"
    example_index: int


def psf_limit(frames: Frames, options: Options) -> PsfLimit:
    return PsfLimit(options.max_psf_pixels, grid=frames.grid)


def psf_for(stored: StoredPsf | None, frames: Frames, options: Options) -> NDArray | None:
    """The kernel for these frames: checked, and at their voxel size."""
    if stored is None:
        return None
    kernel = frames.fit_psf(stored.kernel)
    with naming(options.psf_name):
        check.require_psf_fits(kernel, frames.grid)
    if options.no_psf_check:
        return stored.kernel
    from invgd.operators.psf_flaws import mended

    is_measured, name = stored.is_file and not options.fix_psf, options.psf_name
    kernel = mended(stored.kernel, f"{name}: the PSF", is_measured=is_measured)
    limit, units = psf_limit(frames, options), (stored.unit, frames.unit)
    return at_spacing(kernel, stored.spacing, frames.spacing, name, limit, units)


def choose_recipe(options: Options, frames: Frames, psf: NDArray | None) -> Callable[..., "Result"]:
    import_quickly("invgd.recipes")
    keywords = {
        name: getattr(options, name) for name in ("noise", "sigma", "beta", "method", "sharpen")
    }
    keywords |= {"workers": options.workers, "channel_axis": frames.channel_axis}
    if options.command == "deblur":
        keywords["saturation"] = options.saturation
    if options.blind:
        if len(frames.space) != 2:
            raise ValueError("--blind needs a 2-D image; for a series of pictures, add --axes TYX")
        if options.blind > (most := min(frames.grid) // 2):
            raise ValueError(f"--blind must be at most {most}, half the image's shorter side")
        return partial(invgd.deblur_blind, psf_size=options.blind, **keywords)

    keywords["spacing"] = _spacing(options, frames)
    if psf is None:
        return partial(invgd.denoise, **keywords)
    keywords |= {"boundary": options.boundary, "bounds": options.bounds}
    return partial(invgd.deblur, psf=frames.fit_psf(psf), check_psf=False, **keywords)


def restore_frames(
    recipe: Callable[..., "Result"],
    pixels: NDArray,
    mask: NDArray | None,
    frames: Frames,
    dtype: np.dtype,
    listener: Listener,
    blank: Container[int] = (),
) -> Restoration:
    """The frames numbered in `blank` have no data, and are copied."""
    restored = np.empty(pixels.shape, dtype)
    sources, targets, labels = frames.split(pixels), frames.split(restored), frames.labels()
    masks = [None] * len(sources) if mask is None else frames.split(mask)
    numbers = [number for number in range(len(sources)) if number not in blank]
    records, middle, start = [], numbers[len(numbers) // 2], time.perf_counter()
    for index in counted(list(range(len(sources))), "frame", listener):
        if index in blank:
            targets[index][...] = sources[index]
            records.append({"frame": labels[index], **BLANK_FRAME})
            continue
        result = recipe(
            precise(sources[index]), mask=masks[index], progress=listener.shows_progress
        )
        targets[index][...] = quantise(result.x, dtype)
        records.append({"frame": labels[index], **frame_record(result)})
        if index == middle:
            example = result
    return Restoration(restored, records, time.perf_counter() - start, example, middle)


def import_quickly(name: str) -> ModuleType:
    """Imports make many objects and little garbage: spare the collector, now and at exit."""
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        module = import_module(name)
        gc.freeze()
    finally:
        gc.enable()
    return module


def _spacing(options: Options, frames: Frames) -> tuple[float, ...] | None:
    spacing, ndim = options.spacing or frames.spacing, len(frames.space)
    if spacing and len(spacing) != ndim:
        raise ValueError(f"--spacing needs {ndim} sizes ({','.join(frames.space)}) for this image")
    # A spacing also tells the recipe that a thin volume is not a colour picture.
    return spacing or ((1.0,) * 3 if ndim == 3 else None)


def frame_record(result: "Result") -> dict[str, Any]:
    return {
        "sigma": None if result.sigma is None else float(result.sigma),
        "beta": None if result.beta is None else float(result.beta),
        "noise": result.noise and result.noise.as_dict(),
        "iterations": int(result.iterations),
        "converged": bool(result.converged),
    }
