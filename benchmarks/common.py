"""What the benchmarks share: photographs, kernels, scores, timing, and tables in the docs."""

import os
import re
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image
from scipy import fft, ndimage
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import correlate, fftconvolve
from skimage import color, data
from threadpoolctl import threadpool_limits

DOCS = Path(__file__).parents[1] / "docs"
DATA = Path(os.environ["INVGD_DATA"]) if os.environ.get("INVGD_DATA") else None


def grey(image: NDArray) -> NDArray:
    """An 8-bit picture as one channel of floats, from 0 to 255."""
    return 255 * color.rgb2gray(image) if image.ndim == 3 else image.astype(float)


def halved(image: NDArray) -> NDArray:
    """Reduced by 2×2 means, which also removes most of a photograph's own noise."""
    even = image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2].astype(float)
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4


def colour_photographs() -> dict[str, NDArray]:
    return {
        "astronaut": halved(data.astronaut()),
        "coffee": halved(data.coffee()),
        "chelsea": data.chelsea().astype(float),
        "rocket": halved(data.rocket()),
    }


def photographs() -> dict[str, NDArray]:
    """Grey photographs from 0 to 255: six of scikit-image's, and those in INVGD_DATA."""
    images = {name: color.rgb2gray(image) for name, image in colour_photographs().items()}
    images |= {"camera": halved(data.camera()), "coins": data.coins().astype(float)}
    for path in sorted(DATA.glob("images/*.png")) if DATA else []:
        images[path.stem] = np.asarray(Image.open(path), float)
    return images


def mosaic(side: int) -> NDArray:
    """Four 512² photographs, mirrored out to any size."""
    coloured = data.astronaut(), data.immunohistochemistry(), data.retina()[450:962, 450:962]
    first, second, third = map(grey, coloured)
    four = np.block([[data.camera(), first], [second, third]])
    return np.pad(four, (0, max(side - 1024, 0)), "symmetric")[:side, :side]


def shake_kernels() -> list[NDArray]:
    """The recorded camera shakes in INVGD_DATA, or else seeded random walks."""
    if DATA:
        return [np.load(path) for path in sorted(DATA.glob("kernels/*.npy"))]
    return [random_shake(size, seed) for seed, size in enumerate((19, 17, 15, 27))]


def random_shake(size: int, seed: int) -> NDArray:
    """The path of a camera whose speed drifts at random."""
    path = np.random.default_rng(seed).normal(size=(400, 2)).cumsum(0).cumsum(0)
    path -= path.mean(0)
    path *= (size / 2 - 1) / np.abs(path).max()
    counts = np.histogram2d(*path.T, bins=size, range=[[-size / 2, size / 2]] * 2)[0]
    return counts / counts.sum()


def noisy(image: NDArray, sigma: float, seed: int = 0) -> NDArray:
    return (image + np.random.default_rng(seed).normal(0, sigma, image.shape)).astype(np.float32)


def shaken(image: NDArray, kernel: NDArray, sigma: float) -> tuple[NDArray, NDArray]:
    """The truth and the data, both cropped so that the borders hold light from outside."""
    blurred = fftconvolve(image, kernel, "valid")
    top, left = ((size - 1) // 2 for size in kernel.shape)
    return image[top : top + len(blurred), left : left + blurred.shape[1]], noisy(blurred, sigma)


def psnr(image: ArrayLike, truth: NDArray, peak: float = 255) -> float:
    return float(10 * np.log10(peak**2 / np.mean(np.abs(np.asarray(image) - truth) ** 2)))


class Errors(NamedTuple):
    """Mean squared errors at the best shift."""

    any_shift: float
    whole_pixels: float


def aligned_errors(image: NDArray, truth: NDArray, border: int = 16) -> Errors:
    """A shifted kernel gives a shifted image and the same data, so shifts are no error.

    The `border` is left out, and is also the largest shift.
    """
    inner = (slice(border, -border),) * 2
    image, wanted = image.astype(float), truth[inner]
    squares = correlate(image**2, np.ones_like(wanted), "valid")
    distances = squares - 2 * correlate(image, wanted, "valid")
    start = border - np.array(np.unravel_index(distances.argmin(), distances.shape))
    padded = np.pad(image, border, "reflect")
    spectrum = fft.rfft2(padded)

    def error(shift: NDArray) -> float:
        moved = fft.irfft2(ndimage.fourier_shift(spectrum, shift, padded.shape[1]), padded.shape)
        return float(np.mean((moved[inner][inner] - wanted) ** 2))

    simplex = start + np.array([[0, 0], [0.4, 0], [0, 0.4]])
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": np.inf}
    return Errors(minimize(error, start, method="Nelder-Mead", options=options).fun, error(start))


def tuned(score: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The highest score over a range of one parameter, and that parameter."""
    found = minimize_scalar(
        lambda t: -score(float(np.exp(t))), bounds=np.log([low, high]), options={"xatol": 0.04}
    )
    return -found.fun, float(np.exp(found.x))


def watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), bool(caught)


def seconds(call: Callable[[], object], repeats: int = 5) -> float:
    """The median time of warm calls."""
    call()
    return float(np.median(in_turns(call, turns=repeats)))


def in_turns(*calls: Callable[[], object], turns: int = 5) -> NDArray:
    """The times of each call, a row for each. Turns share out the machine's slow spells."""
    times = np.empty((len(calls), turns))
    for turn, number in np.ndindex(turns, len(calls)):
        start = time.perf_counter()
        calls[number]()
        times[number, turn] = time.perf_counter() - start
    return times


def span(ratios: ArrayLike) -> str:
    """From the least to the greatest."""
    return " to ".join(dict.fromkeys(f"{end(ratios):.1f}" for end in (np.min, np.max)))


def process_pool() -> ProcessPoolExecutor:
    """With one thread of BLAS in each process: more would compete, and take many times as long."""
    return ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,))


def publish(page: str, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table, and put it between the comments `name` and `end` in a page of the docs."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table)
    path = DOCS / page
    text, found = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{table}\n\n{match[2]}",
        path.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if not found:
        raise ValueError(f"{page} has no place for the table {name!r}")
    path.write_text(text, encoding="utf-8")
