"""One file, restored whole or in tiles."""

import time
from functools import partial
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd import io
from invgd._checks import shape_text
from invgd.io.atomic import require_writable
from invgd.io.extra import require_extra
from invgd.io.files import naming, open_within
from invgd.io.kernels import StoredPsf, if_small, load_psf, psf_dtype, write_psf
from invgd.io.limits import Limit, PsfLimit
from invgd.jobs import files, memory, quality
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job, Listener
from invgd.jobs.masks import open_masks, require_known, with_missing_counted
from invgd.jobs.options import Options
from invgd.jobs.recipes import (
    Restoration,
    choose_recipe,
    import_quickly,
    psf_for,
    psf_limit,
    restore_frames,
)


class Outcome(NamedTuple):
    image: io.Image
    record: dict[str, Any]
    # For a report. A run in tiles keeps neither.
    restoration: Restoration | None = None
    psf: NDArray | None = None


def stored_psf(options: Options) -> StoredPsf | None:
    """The PSF that the options name, once for all their files; `None` if it is large."""
    if options.blind:
        with naming("--blind"):
            PsfLimit(options.max_psf_pixels).check((options.blind, options.blind))
    return if_small(partial(_loaded_psf, options), options.max_psf_pixels)


def _loaded_psf(options: Options, limit: PsfLimit) -> StoredPsf | None:
    if options.psf is None:
        return None
    if isinstance(options.psf, str):
        return load_psf(options.psf, limit, fix=options.fix_psf)
    stored = StoredPsf(check.finite_array("psf", options.psf).astype(float))
    return stored.fixed() if options.fix_psf else stored


def restore(job: Job, options: Options, psf: StoredPsf | None, listener: Listener) -> Outcome:
    on_disk = _on_disk(job, options)
    image = on_disk or _in_memory(job, options)
    psf = psf or _loaded_psf(options, psf_limit(Frames(image), options))
    if on_disk and not memory.needs_tiles(image, job, options):
        image = _in_memory(job, options)
    run = _in_tiles if memory.needs_tiles(image, job, options) else _whole
    return run(job, *files.labelled(image, job, options), options, psf, listener)


def _in_memory(job: Job, options: Options) -> io.Image:
    return with_missing_counted(files.open_input(job, options)[0])


def _on_disk(job: Job, options: Options) -> io.Image | None:
    image = open_within(job.source, Limit(options.max_pixels))
    return image and with_missing_counted(files.labelled(image, job, options)[0])


def _in_tiles(
    job: Job,
    image: io.Image,
    dtype: np.dtype,
    options: Options,
    stored: StoredPsf | None,
    listener: Listener,
) -> Outcome:
    require_extra("working in tiles (see --memory)", "dask", "zarr")
    tiled = import_quickly("invgd.jobs.tiled")
    psf = psf_for(stored, Frames(image), options)
    _check_companions(job, Frames(image), psf, options)
    start = time.perf_counter()
    frames, tiles = tiled.restore_in_tiles(job, image, dtype, stored, psf, options, listener)
    record = _record(job, image, dtype, frames, time.perf_counter() - start) | tiles
    if options.save_psf and psf is not None:
        write_psf(job.path(options.save_psf), psf, overwrite=options.force)
    return Outcome(image, record)


def _whole(
    job: Job,
    image: io.Image,
    dtype: np.dtype,
    options: Options,
    stored: StoredPsf | None,
    listener: Listener,
) -> Outcome:
    frames = Frames(image)
    psf, reference = psf_for(stored, frames, options), _reference(job, image, options)
    _check_companions(job, frames, psf, options)
    masks = open_masks(job, image, options)
    if masks.valid is None:
        require_known(image.pixels)

    recipe, valid = choose_recipe(options, frames, psf), masks.valid[()] if masks.valid else None
    restoration = restore_frames(recipe, image.pixels, valid, frames, dtype, listener, masks.blank)
    pixels = restoration.pixels
    pixels = np.where(masks.gaps[()], np.nan, pixels) if masks.gaps else pixels
    files.write_output(job, image, pixels, options)

    record = _record(job, image, dtype, restoration.frames, restoration.seconds)
    if reference is not None:
        record |= _scores(frames, reference, image.pixels, restoration.pixels)
    kernel = restoration.example.psf if options.blind else psf
    if options.save_psf and kernel is not None:
        write_psf(job.path(options.save_psf), kernel, overwrite=options.force)
    return Outcome(image, record, restoration, kernel)


def _check_companions(job: Job, frames: Frames, psf: NDArray | None, options: Options) -> None:
    """Find out before the solve whether the PSF can be written."""
    if options.save_psf:
        if options.blind and len(frames.labels()) > 1:
            raise ValueError("--save-psf needs a single picture: each frame has a PSF of its own")
        psf_dtype(job.path(options.save_psf), np.ones((1, 1)) if psf is None else psf)
        require_writable(job.path(options.save_psf), overwrite=options.force)


def _reference(job: Job, image: io.Image, options: Options) -> NDArray | None:
    if options.reference is None:
        return None
    truth = io.read(job.path(options.reference), max_pixels=options.max_pixels).pixels
    check.require_finite("the reference", truth)
    pixels = image.pixels
    differs_in_units = (
        truth.dtype != pixels.dtype and "f" not in truth.dtype.kind + pixels.dtype.kind
    )
    if truth.shape != pixels.shape or differs_in_units:
        raise ValueError(
            f"the reference is {shape_text(truth.shape)} {truth.dtype}, "
            f"but the image is {shape_text(pixels.shape)} {pixels.dtype}"
        )
    return truth


def _scores(frames: Frames, truth: NDArray, before: NDArray, after: NDArray) -> dict[str, float]:
    peak = quality.peak_of(truth)
    scores = {"peak": peak}
    for when, given in (("before", before), ("after", after)):
        pixels = np.nan_to_num(given, posinf=0, neginf=0)
        pairs = zip(frames.split(pixels), frames.split(truth), strict=True)
        scores[f"psnr_{when}"] = quality.psnr(pixels, truth, peak)
        scores[f"ssim_{when}"] = fmean(quality.ssim(*p, peak, frames.channel_axis) for p in pairs)
    return scores


def _record(
    job: Job, image: io.Image, dtype: np.dtype, frames: list[dict[str, Any]], seconds: float
) -> dict[str, Any]:
    def typical(name: str) -> float | None:
        known = [frame[name] for frame in frames if frame[name] is not None]
        return median(known) if known else None

    with_data = [frame for frame in frames if frame.get("noise")] or frames
    return {
        "input": job.source,
        "output": str(job.output),
        "shape": image.pixels.shape,
        "axes": image.axes,
        "dtype": dtype.name,
        "sigma": typical("sigma"),
        "beta": typical("beta"),
        "noise": with_data[len(with_data) // 2].get("noise"),
        "iterations": sum(frame["iterations"] for frame in frames),
        "converged": all(frame["converged"] for frame in frames),
        "seconds": seconds,
        "frames": frames,
    }
