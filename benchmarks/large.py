"""Large images: how near tiles come to the whole, and the time and memory from Zarr to Zarr."""

import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from common import grey, noisy, psnr, publish, seconds, shake_kernels, shaken
from numpy.typing import NDArray
from skimage import data

import invgd

PAGE = "large-images.md"
SIDES = 5184, 16384  # The second has ten times the pixels.
IN_MEMORY_SIDE = 8192

# A child starts with its parent's peak memory as its own, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def mosaic() -> NDArray:
    """1536² pixels of unlike photographs, from 0 to 255."""
    astronaut, cells = grey(data.astronaut()), grey(data.immunohistochemistry())
    return np.block(
        [
            [data.camera(), astronaut, data.moon()],
            [data.brick(), cells, data.camera().T],
            [astronaut.T, data.moon().T, data.grass()],
        ]
    )


def seam_row(
    name: str, recipe: Callable[..., invgd.Result], truth: NDArray, b: NDArray
) -> list[str]:
    whole, lazy = recipe(b).x, recipe(da.from_array(b, 512))
    tiled, near = lazy.x.compute(), np.zeros(b.shape, bool)
    for axis, sizes in enumerate(lazy.x.chunks):
        for edge in itertools.accumulate(sizes[:-1]):
            np.moveaxis(near, axis, 0)[edge - 2 : edge + 2] = True
    return [
        name,
        "×".join(map(str, lazy.tiling.overlap)),  # type: ignore[attr-defined]
        f"{psnr(whole, truth):.2f}",
        f"{abs(psnr(tiled, truth) - psnr(whole, truth)):.3f}",
        f"{np.sqrt(np.mean((tiled - whole)[near] ** 2)):.2f}",
    ]


def seams() -> None:
    truth = mosaic()
    b, rows = noisy(truth, 20), []
    for options in (
        {},
        *({"method": m} for m in ("best", "nonlocal", "diffusion", "hybrid")),
        {"sharpen": True},
    ):
        name = " ".join(["`denoise`", *(f"`{key}={value!r}`" for key, value in options.items())])
        rows.append(seam_row(name, partial(invgd.denoise, **options), truth, b))
    kernels = {
        "27×27 camera shake": next(k for k in shake_kernels() if k.shape == (27, 27)),
        "27×27 defocus": invgd.psf.disk(13),
        "27×27 straight motion": invgd.psf.motion(36, 45),
    }
    for name, kernel in kernels.items():
        sharp, blurred = shaken(truth, kernel, 2.55)
        rows.append(
            seam_row(f"`deblur`, {name}", partial(invgd.deblur, psf=kernel), sharp, blurred)
        )
    header = ["Recipe", "Overlap", "PSNR of the whole (dB)", "Difference (dB)", "At seams (RMS)"]
    publish(PAGE, "seams", header, rows)


def write_image(path: Path, side: int) -> None:
    picture = mosaic().astype(np.float32)
    store = zarr.create_array(path, shape=(side, side), dtype=np.float32, chunks=(512, 512))
    for top in range(0, side, len(picture)):
        band = np.tile(picture[: side - top], (1, -(-side // len(picture))))[:, :side]
        noise = np.random.default_rng(top).standard_normal(band.shape, np.float32)
        store[top : top + len(band)] = band + 20 * noise


def run_command(source: Path, output: Path) -> tuple[float, int]:
    """The seconds and the peak bytes of `invgd denoise`, from its start to its exit."""
    command = [sys.executable, "-m", "invgd", "denoise", source, "-o", output, "--quiet"]
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", _MEASURE, *command]))
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024)


def scale(folder: Path) -> None:
    source, output, runs = folder / "noisy.zarr", folder / "clean.zarr", {}
    for side in SIDES:
        for store in (source, output):
            shutil.rmtree(store, ignore_errors=True)
        write_image(source, side)
        runs[side] = run_command(source, output)
    corner = zarr.open_array(source)[:IN_MEMORY_SIDE, :IN_MEMORY_SIDE]
    in_memory = seconds(lambda: invgd.denoise(corner), repeats=3)

    def row(how: str, side: int, taken: float, peak: str) -> list[str]:
        size, each = f"{side}², {4 * side**2 / 2**30:.2f} GiB", taken / side**2
        ratio = each * IN_MEMORY_SIDE**2 / in_memory
        return [how, size, f"{taken:.1f}", f"{1e9 * each:.0f}", f"{ratio:.1f}", peak]

    rows = [row("in memory, warm", IN_MEMORY_SIDE, in_memory, "")]
    rows += [row("Zarr to Zarr", n, t, f"{peak / 2**20:.0f}") for n, (t, peak) in runs.items()]
    header = ["Run", "Image", "Seconds", "ns per pixel", "Against memory", "Peak memory (MiB)"]
    publish(PAGE, "scale", header, rows)


def main() -> None:
    seams()
    with tempfile.TemporaryDirectory() as folder:
        scale(Path(folder))


if __name__ == "__main__":
    main()
