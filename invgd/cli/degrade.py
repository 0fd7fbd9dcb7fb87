"""`invgd degrade`: test data whose truth is known."""

from argparse import Namespace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd import io
from invgd.cli import batch
from invgd.cli.console import Console
from invgd.io.files import quantise
from invgd.io.image import describe
from invgd.io.kernels import if_small, read_psf_within
from invgd.io.limits import PsfLimit
from invgd.jobs import files, quality
from invgd.jobs.frames import Frames
from invgd.jobs.job import Job
from invgd.jobs.options import Options


def run(args: Namespace, console: Console) -> None:
    if args.psf is None and not args.sigma:
        raise ValueError("there is nothing to do; give --sigma, --psf or both")
    psf = if_small(partial(_psf, args), args.max_psf_pixels)
    jobs = batch.plan(args, reads=[args.psf], writes=[])
    batch.run_all(jobs, lambda job: _process(job, args, psf, console), console)


def degrade(
    image: io.Image, psf: NDArray | None, sigma: float, seed: int, boundary: str = "reflect"
) -> NDArray:
    """The pixels in float64: blurred, then with Gaussian noise."""
    check.require_finite("the image", image.pixels)
    pixels, frames = image.pixels.astype(np.float64), Frames(image)
    if psf is not None:
        from invgd.operators import Blur

        kernel = frames.fit_psf(_normalised(psf))
        check.require_psf_fits(kernel, frames.grid)
        planes = frames.split(pixels)
        if frames.channel_axis is not None:
            planes = [plane for frame in planes for plane in np.moveaxis(frame, -1, 0)]
        blur = Blur(planes[0].shape, kernel, boundary=boundary)
        for plane in planes:
            plane[...] = blur.matvec(plane.ravel()).reshape(plane.shape)
    return pixels + np.random.default_rng(seed).normal(0, sigma, pixels.shape)


def _psf(args: Namespace, limit: PsfLimit) -> NDArray | None:
    return None if args.psf is None else read_psf_within(args.psf, limit, fix=args.fix_psf)


def _normalised(psf: NDArray) -> NDArray:
    """As `deblur` takes it: summing to one, unless it sums to zero."""
    return psf / psf.sum() if abs(psf.sum()) > 1e-6 * np.abs(psf).sum() else psf


def _process(job: Job, args: Namespace, psf: NDArray | None, console: Console) -> None:
    flags = ("force", "float", "axes", "channel_axis", "max_pixels")
    options = Options(**{name: getattr(args, name) for name in flags})
    image, dtype = files.open_input(job, options)
    if psf is None:
        psf = _psf(args, PsfLimit(args.max_psf_pixels, grid=Frames(image).grid))
    pixels = quantise(degrade(image, psf, args.sigma, args.seed, args.boundary), dtype)
    files.write_output(job, image, pixels, options)
    psnr = quality.psnr(pixels, image.pixels, quality.peak_of(image.pixels))
    record = {"input": job.source, "output": str(job.output), "psf": args.psf}
    record |= {"sigma": args.sigma, "seed": args.seed, "psnr": psnr}
    console.result(f"{job.source} → {job.output}: {describe(image)}, PSNR {psnr:.2f} dB", record)
