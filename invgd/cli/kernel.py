"""`invgd psf`."""

from argparse import Namespace
from pathlib import Path

from invgd import io
from invgd._checks import shape_text
from invgd.cli.console import Console
from invgd.io.kernels import write_psf


def run(args: Namespace, console: Console) -> None:
    kernel = io.read_psf(args.psf, fix=args.fix_psf, max_pixels=args.max_psf_pixels)
    write_psf(Path(args.output), kernel, overwrite=args.force)
    record = {"input": args.psf, "output": args.output, "shape": kernel.shape}
    console.result(f"{args.psf} → {args.output}: {shape_text(kernel.shape)}", record)
