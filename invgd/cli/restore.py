"""`invgd denoise` and `invgd deblur`."""

from argparse import Namespace
from typing import Any

from invgd.cli import batch
from invgd.cli.console import Console
from invgd.cli.figures import require_figure_path, save_figure
from invgd.io.image import describe
from invgd.io.kernels import StoredPsf
from invgd.jobs.job import Job
from invgd.jobs.options import Options
from invgd.jobs.restore import restore, stored_psf


def run(args: Namespace, console: Console) -> None:
    options = Options.of_flags(vars(args))
    psf = stored_psf(options)
    jobs = batch.plan(
        args, reads=[args.psf, args.mask, args.reference], writes=[args.report, args.save_psf]
    )
    batch.run_all(jobs, lambda job: _process(job, options, psf, console), console)


def _process(job: Job, options: Options, psf: StoredPsf | None, console: Console) -> None:
    if options.report:  # Before the solve, which may be long.
        require_figure_path(job.path(options.report), overwrite=options.force)
    image, record, restoration, kernel = restore(job, options, psf, console)
    if options.report and restoration:
        from invgd.cli.report import draw_report  # Matplotlib is slow to import.

        figure = draw_report(image, restoration, kernel, [job.source, _figures(record)])
        save_figure(figure, job.path(options.report), overwrite=options.force)
    console.result(f"{job.source} → {job.output}: {describe(image)}, {_figures(record)}", record)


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
