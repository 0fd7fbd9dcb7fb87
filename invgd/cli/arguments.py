"""The commands' flags and help."""

import argparse
from collections.abc import Callable
from textwrap import dedent, indent
from typing import Any, NoReturn

from invgd import __version__
from invgd.cli.console import plain
from invgd.jobs.notation import PARSERS

# Repeated from `invgd.io.limits`, which cannot be imported without NumPy.
MAX_PIXELS = 500_000_000
MAX_PSF_PIXELS = 30_000_000

_PSF_HELP = (
    "an image, array or text file, or one of motion:LENGTH,ANGLE  disk:RADIUS  "
    "gaussian:SIZE,SIGMA  log:SIZE,SIGMA  laplacian:ALPHA  unsharp:ALPHA  "
    "widefield:NA,WAVELENGTH,INDEX,VOXEL  confocal:NA,WAVELENGTH,INDEX,VOXEL,PINHOLE"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *, examples: str, **options: Any) -> None:
        super().__init__(
            epilog="examples:" + indent(dedent(examples), "  "),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # An abbreviation would break when a flag is added.
            **options,
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"invgd: error: {plain(message)}; see `{self.prog} --help`\n")


def _as(option: str) -> Callable[[str], Any]:
    """The type of a flag. argparse shows the message of its own kind of error only."""

    def parsed(text: str) -> Any:
        try:
            return PARSERS[option](text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="invgd",
        description="Denoise and deblur images, with nothing to tune.",
        examples="""
            invgd demo
            invgd denoise noisy.tif -o clean.tif
            invgd deblur shaken.jpg --psf motion:15,30 -o sharp.jpg
            invgd deblur --help
        """,
    )
    parser.add_argument("--version", action="version", version=f"invgd {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for add_command in (_denoise, _deblur, _degrade, _psf, _demo):
        _add_output_flags(add_command(commands))
    return parser


def _command(commands: Any, name: str, usage: str, summary: str, examples: str) -> _Parser:
    return commands.add_parser(
        name,
        usage=f"invgd {name} {usage} [options]",
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        examples=examples,
    )


def _denoise(commands: Any) -> _Parser:
    examples = """
        invgd denoise noisy.png -o clean.png
        invgd denoise noisy.png -o clean.png --sigma 20 --report report.png
        invgd denoise scans/*.tif -o clean/ --json
        invgd denoise mosaic.tif -o clean.zarr --memory 4G --resume
    """
    parser = _command(commands, "denoise", "IN... -o OUT", "remove noise", examples)
    _add_files(parser)
    _add_recipe_flags(parser, ("auto", "diffusion", "hybrid", "nonlocal", "best"))
    parser.set_defaults(psf=None, blind=None, save_psf=None)
    return parser


def _deblur(commands: Any) -> _Parser:
    examples = """
        invgd deblur shaken.jpg --psf motion:15,30 -o sharp.jpg
        invgd deblur stack.tif --psf bead.tif --fix-psf -o sharp.tif
        invgd deblur stack.tif --psf widefield:1.4,520,1.515,200x65x65 -o sharp.tif
        invgd deblur shaken.jpg --blind 25 --save-psf shake.txt -o sharp.jpg
    """
    usage = "IN... (--psf PSF | --blind SIZE) -o OUT"
    parser = _command(commands, "deblur", usage, "remove blur, known or not", examples)
    _add_files(parser)
    blur = parser.add_argument_group("the blur")
    source = blur.add_mutually_exclusive_group(required=True)
    source.add_argument("--psf", help=_PSF_HELP)
    source.add_argument(
        "--blind",
        type=_as("blind"),
        metavar="SIZE",
        help="estimate a PSF of SIZE by SIZE pixels; choose a few more than the blur is long",
    )
    _add_psf_flags(blur)
    blur.add_argument(
        "--no-psf-check",
        action="store_true",
        help="use the PSF as it is: neither corrected nor resampled to the image's voxels",
    )
    blur.add_argument("--save-psf", metavar="FILE", help="write the PSF that was used")
    blur.add_argument(
        "--boundary",
        choices=("unknown", "periodic", "reflect", "zero"),
        default="unknown",
        help="what lies beyond the edges (default: unknown, as in any photograph)",
    )
    blur.add_argument(
        "--saturation",
        type=_as("saturation"),
        default="auto",
        metavar="LEVEL",
        help="the level at which pixels are clipped, or none (default: auto)",
    )
    blur.add_argument(
        "--bounds",
        type=_as("bounds"),
        default="auto",
        metavar="LOW,HIGH",
        help="limits on the result, either of which may be empty, or none "
        "(default: auto, the dark level of an image that is light on dark)",
    )
    _add_recipe_flags(parser, ("auto", "descent", "split", "nonlocal", "best"))
    return parser


def _degrade(commands: Any) -> _Parser:
    examples = """
        invgd degrade photo.png --sigma 20 -o noisy.png
        invgd degrade photo.png --psf disk:5 --sigma 2 --seed 7 --float -o blurred.tif
    """
    summary = "make test data by adding blur and seeded noise"
    parser = _command(commands, "degrade", "IN... -o OUT", summary, examples)
    _add_files(parser)
    damage = parser.add_argument_group("the damage")
    damage.add_argument(
        "--sigma",
        type=_as("sigma"),
        default=0.0,
        help="standard deviation of Gaussian noise, in the file's units (default: 0)",
    )
    damage.add_argument("--seed", type=_as("seed"), default=0, help="of the noise (default: 0)")
    damage.add_argument("--psf", help=_PSF_HELP)
    _add_psf_flags(damage)
    damage.add_argument(
        "--boundary",
        choices=("reflect", "periodic", "zero"),
        default="reflect",
        help="what lies beyond the edges (default: reflect)",
    )
    return parser


def _psf(commands: Any) -> _Parser:
    examples = """
        invgd psf motion:15,30 -o motion.txt
        invgd psf gaussian:9x15x15,1.5x2x2 -o volume.tif
        invgd psf bead.tif --fix-psf -o corrected.npy
    """
    parser = _command(commands, "psf", "PSF -o OUT", "write a blur kernel", examples)
    parser.add_argument("psf", metavar="PSF", help=_PSF_HELP)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help=".txt, .csv, .npy, .mat, .fits and .tif hold exact values; .png is scaled to fit",
    )
    _add_psf_flags(parser)
    return parser


def _demo(commands: Any) -> _Parser:
    examples = """
        invgd demo
        invgd demo -o figure.png --force
    """
    summary = "restore two photographs and a CT scan, and draw before and after"
    parser = _command(commands, "demo", "[-o OUT]", summary, examples)
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="the figure (default: invgd-demo.png, numbered if that exists)",
    )
    return parser


def _add_files(parser: _Parser) -> None:
    files = parser.add_argument_group("files")
    files.add_argument(
        "inputs",
        nargs="+",
        metavar="IN",
        help="PNG, JPEG, TIFF, BMP, WebP, Zarr, FITS, NIfTI, MRC, .npy or .mat; "
        "FILE.mat:VARIABLE and FILE.fits[EXTENSION] pick one of several images",
    )
    files.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a file, or a folder for many inputs"
    )
    files.add_argument(
        "--float",
        action="store_true",
        help="write floating point, neither rounded nor clipped (not to PNG, JPEG, BMP or WebP)",
    )
    axes = files.add_mutually_exclusive_group()
    axes.add_argument(
        "--axes",
        type=_as("axes"),
        help="a letter for each axis, such as TYX: Z, Y, X are space and S is colour; "
        "T (time) and C (channels) are taken one by one (default: from the file)",
    )
    axes.add_argument(
        "--channel-axis", type=int, metavar="N", help="the axis of colours; the others are space"
    )
    files.add_argument(
        "--max-pixels",
        type=_as("max_pixels"),
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse an image of more values than this (default: {MAX_PIXELS:,})",
    )


def _add_psf_flags(group: Any) -> None:
    group.add_argument(
        "--fix-psf", action="store_true", help="remove a measured PSF's background, and centre it"
    )
    group.add_argument(
        "--max-psf-pixels",
        type=_as("max_psf_pixels"),
        default=MAX_PSF_PIXELS,
        metavar="N",
        help=f"refuse a PSF of more values than this (default: {MAX_PSF_PIXELS:,})",
    )


def _add_recipe_flags(parser: _Parser, methods: tuple[str, ...]) -> None:
    recipe = parser.add_argument_group("restoration")
    recipe.add_argument(
        "--noise",
        choices=("auto", "white"),
        default="auto",
        help="measure how it grows, correlates and spikes, or take it as white (default: auto)",
    )
    recipe.add_argument(
        "--sigma",
        type=_as("sigma"),
        help="standard deviation of the noise, in the file's units (default: estimated)",
    )
    recipe.add_argument(
        "--beta",
        type=_as("beta"),
        default="auto",
        help="a number (larger smooths more), auto or discrepancy (default: auto)",
    )
    recipe.add_argument(
        "--method",
        choices=methods,
        default="auto",
        help="auto is fast; best takes longer, for the best quality (default: auto)",
    )
    recipe.add_argument("--sharpen", action="store_true", help="finish by sharpening the edges")
    recipe.add_argument(
        "--mask",
        metavar="FILE",
        help="an image that is zero at the pixels to fill in; or nan, to fill in NaN and infinity",
    )
    recipe.add_argument(
        "--spacing",
        type=_as("spacing"),
        metavar="Z,Y,X",
        help="voxel size; only the ratios matter (default: from the file)",
    )
    recipe.add_argument(
        "--workers", type=_as("workers"), metavar="N", help="threads to use (default: every core)"
    )
    large = parser.add_argument_group("large images", "These need the extra invgd[dask].")
    large.add_argument(
        "--memory",
        type=_as("memory"),
        metavar="SIZE",
        help="work in tiles if the pixels need more than this, such as 8G (default: half of all)",
    )
    large.add_argument(
        "--scheduler", metavar="ADDRESS", help="restore the tiles on this running Dask cluster"
    )
    large.add_argument(
        "--resume", action="store_true", help="continue an interrupted run to a .zarr output"
    )
    review = parser.add_argument_group(
        "seeing what was done", "In these file names, {name} stands for the input's name."
    )
    review.add_argument(
        "--report", metavar="FILE", help="draw before, after, what was removed and the convergence"
    )
    review.add_argument("--reference", metavar="FILE", help="the true image, for PSNR and SSIM")


def _add_output_flags(parser: _Parser) -> None:
    parser.add_argument("-f", "--force", action="store_true", help="replace existing files")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only errors")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each file")
