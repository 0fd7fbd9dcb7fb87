"""`invgd denoise` and `invgd deblur`."""

import time
from argparse import Namespace
from statistics import fmean, median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd import io
from invgd.cli import batch, quality
from invgd.cli.console import Console
from invgd.cli.figures import require_figure_path, save_figure
from invgd.io.atomic import require_writable
from invgd.io.extra import require_extra
from invgd.io.files import naming, open_within
from invgd.io.image import describe, shape_text
from invgd.io.kernels import StoredPsf, load_psf, psf_dtype, write_psf
from invgd.io.limits import Limit
from invgd.jobs import memory
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job
from invgd.jobs.masks import open_masks, require_known, with_missing_counted
from invgd.jobs.recipes import choose_recipe, import_quickly, psf_for, restore_frames


def run(args: Namespace, console: Console) -> None:
    if args.blind:
        _check_blind_flags(args)
    psf = args.psf and load_psf(args.psf, fix=args.fix_psf, max_pixels=args.max_psf_pixels)
    jobs = batch.plan(
        args, reads=[args.psf, args.mask, args.reference], writes=[args.report, args.save_psf]
    )
    batch.run_all(jobs, lambda job: _process(job, args, psf, console), console)


def _process(job: Job, args: Namespace, psf: StoredPsf | None, console: Console) -> None:
    image = _on_disk(job, args)
    if image is None or not memory.needs_tiles(image, job, args):
        image, dtype = batch.open_input(job, args)
        image = with_missing_counted(image)
        if not memory.needs_tiles(image, job, args):
            return _process_whole(job, image, dtype, args, psf, console)
    return _process_tiles(job, *batch.labelled(image, job, args), args, psf, console)


def _on_disk(job: Job, args: Namespace) -> io.Image | None:
    image = open_within(job.source, Limit(args.max_pixels))
    return image and with_missing_counted(batch.labelled(image, job, args)[0])


def _process_tiles(
    job: Job,
    image: io.Image,
    dtype: np.dtype,
    args: Namespace,
    stored: StoredPsf | None,
    console: Console,
) -> None:
    require_extra("working in tiles (see --memory)", "dask", "zarr")
    tiled = import_quickly("invgd.jobs.tiled")
    psf = psf_for(stored, Frames(image), args)
    _check_companions(job, Frames(image), psf, args)
    start = time.perf_counter()
    frames, tiles = tiled.restore_in_tiles(job, image, dtype, stored, psf, args, console)
    record = _record(job, image, dtype, frames, time.perf_counter() - start) | tiles
    if args.save_psf and psf is not None:
        write_psf(job.path(args.save_psf), psf, overwrite=args.force)
    _tell(job, image, record, console)


def _process_whole(
    job: Job,
    image: io.Image,
    dtype: np.dtype,
    args: Namespace,
    stored: StoredPsf | None,
    console: Console,
) -> None:
    frames = Frames(image)
    psf, reference = psf_for(stored, frames, args), _reference(job, image, args)
    _check_companions(job, frames, psf, args)
    masks = open_masks(job, image, args)
    if masks.valid is None:
        require_known(image.pixels)

    recipe, valid = choose_recipe(args, frames, psf), masks.valid[()] if masks.valid else None
    restoration = restore_frames(recipe, image.pixels, valid, frames, dtype, console, masks.blank)
    pixels = restoration.pixels
    pixels = np.where(masks.gaps[()], np.nan, pixels) if masks.gaps else pixels
    batch.write_output(job, image, pixels, args)

    record = _record(job, image, dtype, restoration.frames, restoration.seconds)
    if reference is not None:
        record |= _scores(frames, reference, image.pixels, restoration.pixels)
    kernel = restoration.example.psf if args.blind else psf
    if args.save_psf and kernel is not None:
        write_psf(job.path(args.save_psf), kernel, overwrite=args.force)
    if args.report:
        from invgd.cli.report import draw_report

        figure = draw_report(image, restoration, kernel, [job.source, _figures(record)])
        save_figure(figure, job.path(args.report), overwrite=args.force)
    _tell(job, image, record, console)


def _tell(job: Job, image: io.Image, record: dict[str, Any], console: Console) -> None:
    console.result(f"{job.source} → {job.output}: {describe(image)}, {_figures(record)}", record)


def _check_blind_flags(args: Namespace) -> None:
    unused = {
        "--boundary": args.boundary != "unknown",
        "--bounds": args.bounds != "auto",
        "--spacing": args.spacing,
        "--fix-psf": args.fix_psf,
    }
    for flag, given in unused.items():
        if given:
            raise ValueError(f"{flag} does not go with --blind")
    with naming("--blind"):
        Limit(args.max_psf_pixels, "--max-psf-pixels").check((args.blind, args.blind))


def _check_companions(job: Job, frames: Frames, psf: NDArray | None, args: Namespace) -> None:
    """Find out before the solve whether the report and the PSF can be written."""
    if args.report:
        require_figure_path(job.path(args.report), overwrite=args.force)
    if args.save_psf:
        if args.blind and len(frames.labels()) > 1:
            raise ValueError("--save-psf needs a single picture: each frame has a PSF of its own")
        psf_dtype(job.path(args.save_psf), np.ones((1, 1)) if psf is None else psf)
        require_writable(job.path(args.save_psf), overwrite=args.force)


def _reference(job: Job, image: io.Image, args: Namespace) -> NDArray | None:
    if args.reference is None:
        return None
    truth = io.read(job.path(args.reference), max_pixels=args.max_pixels).pixels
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


def _figures(record: dict[str, Any]) -> str:
    parts = [f"{len(record['frames'])} frames"] if len(record["frames"]) > 1 else []
    if "tiles" in record:
        resumed = f" ({record['resumed']} resumed)" if record["resumed"] else ""
        parts.append(f"{record['tiles']} {'tile' if record['tiles'] == 1 else 'tiles'}{resumed}")
    for symbol, name in (("σ", "sigma"), ("β", "beta")):
        if record[name] is not None:
            parts.append(f"{symbol} {float(f'{record[name]:.3g}'):g}")
    parts.append(f"{record['iterations']} steps")
    if record["noise"]:
        parts.append(f"noise ({record['noise']['description']})")
    parts.append(f"{record['seconds']:.2f} s")
    if "peak" in record:
        parts.append("PSNR {psnr_before:.2f} → {psnr_after:.2f} dB".format_map(record))
        parts.append("SSIM {ssim_before:.3f} → {ssim_after:.3f}".format_map(record))
    return ", ".join(parts)
