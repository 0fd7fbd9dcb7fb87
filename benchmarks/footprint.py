"""Peak memory, and the time that a whole command takes to start."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import mosaic, noisy, shake_kernels, shaken, span
from PIL import Image

from invgd import deblur, denoise


def peak_of(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def compared(case: str, ours: int, theirs: int, beside: str) -> list[str]:
    sizes = [f"{each / 2**20:.0f} MiB" for each in (ours, theirs)]
    return [case, sizes[0], beside, sizes[1], f"costs {ours / theirs:.1f}×"]


def memory() -> Iterator[list[str]]:
    kernel = shake_kernels()[0]
    _, image = shaken(mosaic(4095 + len(kernel)), kernel, 2.55)
    for name, recipe in {"denoise": denoise, "deblur": lambda x: deblur(x, kernel)}.items():
        recipe(image[:256, :256])
        peak = peak_of(partial(recipe, image))
        yield compared(f"`{name}`, 4096², peak memory", peak, image.nbytes, "the image")


def start_up() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "noisy.png")
        Image.fromarray(noisy(mosaic(512), 25).clip(0, 255).astype(np.uint8)).save(source)
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}

        def run(*arguments: str) -> float:
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, env=environment, cwd=folder)
            return time.perf_counter() - start

        command = "-m", "invgd", "denoise", str(source), "-o", "out.png", "--force", "--quiet"
        imports = (
            "-c",
            "import numpy, scipy, numba, pylops, pyamg, PIL.Image, imagecodecs, tifffile",
        )
        first = run(*command)
        later, bare = np.median([(run(*command), run(*imports)) for _ in range(7)], axis=0)
        demos = []
        for turn in range(3):
            environment["NUMBA_CACHE_DIR"] = str(Path(folder, f"demo-{turn}"))
            demos.append([run("-m", "invgd", "demo", "--force", "--quiet") for _ in range(2)])
    cold, warm = np.transpose(demos)
    times = [f"{np.median(each):.1f} s" for each in (cold, warm)]
    yield [
        "the first `invgd demo`",
        times[0],
        "a later one",
        times[1],
        f"costs {span(cold / warm)}×",
    ]
    for case, ours in ("first run", first), ("later runs", later):
        times = [f"{ours:.2f} s", f"{bare:.2f} s"]
        yield [
            f"`invgd denoise`, 512², {case}",
            times[0],
            "importing its dependencies",
            times[1],
            f"{ours - bare:+.2f} s",
        ]
