"""Blind deblurring against deblurring with the true kernel: `python benchmarks/blind.py`."""

import warnings
from typing import NamedTuple

import numpy as np
from common import halved, photographs, psnr, publish, seconds, shake_kernels, shaken
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.optimize import minimize
from scipy.signal import correlate
from skimage import data

import invgd

SIDE = 256
SPARE = 4  # By how much `psf_size` exceeds the true size.
BORDER = 16  # Left out of every score; also the largest shift.


class Errors(NamedTuple):
    """Mean squared errors at the best shift."""

    any_shift: float
    whole_pixels: float


def errors(image: NDArray, truth: NDArray) -> Errors:
    """A shifted kernel gives a shifted image and the same data, so shifts are no error."""
    inner = (slice(BORDER, -BORDER),) * 2
    image, wanted = image.astype(float), truth[inner]
    squares = correlate(image**2, np.ones_like(wanted), "valid")
    distances = squares - 2 * correlate(image, wanted, "valid")
    start = BORDER - np.array(np.unravel_index(distances.argmin(), distances.shape))
    padded = np.pad(image, BORDER, "reflect")
    spectrum = fft.rfft2(padded)

    def error(shift: NDArray) -> float:
        moved = fft.irfft2(ndimage.fourier_shift(spectrum, shift, padded.shape[1]), padded.shape)
        return float(np.mean((moved[inner][inner] - wanted) ** 2))

    simplex = start + np.array([[0, 0], [0.4, 0], [0, 0.4]])
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": np.inf}
    return Errors(minimize(error, start, method="Nelder-Mead", options=options).fun, error(start))


def middle(image: NDArray) -> NDArray:
    """At most SIDE² pixels; a picture twice as large is halved first."""
    image = halved(image) if min(image.shape) >= 2 * SIDE else image
    top, left = (max(side - SIDE, 0) // 2 for side in image.shape)
    return image[top : top + SIDE, left : left + SIDE]


def scores(image: NDArray, kernel: NDArray) -> tuple[NDArray, NDArray]:
    """The error ratio and the gain in dB, for each kind of shift."""
    truth, blurred = shaken(image, kernel, sigma=1)
    blind = np.array(errors(invgd.deblur_blind(blurred, max(kernel.shape) + SPARE).x, truth))
    known = errors(invgd.deblur(blurred, kernel).x, truth)
    return blind / known, 10 * np.log10(errors(blurred, truth) / blind)


def quality(images: dict[str, NDArray]) -> None:
    rows, every = [], []
    for name, image in images.items():
        cases = [scores(image, kernel) for kernel in shake_kernels()]
        listed = ", ".join(f"{ratio[0]:.1f}" for ratio, _ in cases)
        gain = np.median([gain[0] for _, gain in cases])
        itself = psnr(invgd.deblur_blind(image, 25).x, image)
        rows.append([name, listed, f"{gain:.1f} dB", f"{itself:.0f} dB"])
        every += cases
    header = ["Photograph", "Error ratio for each kernel", "Median gain", "Sharp input, to itself"]
    publish("blind.md", "photographs", header, rows)

    ratios, gains = np.transpose(every, (1, 2, 0))
    rows = [
        [kind, f"{np.sum(r <= 3)} of {len(r)}", f"{np.median(r):.2f}", f"{np.median(g):.1f} dB"]
        for kind, r, g in zip(("Any shift", "Whole pixels"), ratios, gains, strict=True)
    ]
    header = ["Aligned by", "Error ratio at most 3", "Median ratio", "Median gain"]
    publish("blind.md", "summary", header, rows)


def speed() -> None:
    kernel = np.pad(invgd.psf.motion(21, 0), ((12, 12), (2, 2)))
    blurred = shaken(data.camera()[50:330, 100:380].astype(float), kernel, sigma=1)[1]
    blind = seconds(lambda: invgd.deblur_blind(blurred, 25, workers=1), repeats=3)
    known = seconds(lambda: invgd.deblur(blurred, kernel, workers=1), repeats=3)
    row = [f"{blind:.2f} s", f"{known:.2f} s", f"{blind / known:.1f}"]
    publish("blind.md", "speed", ["`deblur_blind`", "`deblur`", "Ratio"], [row])


def main() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "found no blur")  # Such a case is scored as any other.
        quality({name: middle(image) for name, image in photographs().items()})
    speed()


if __name__ == "__main__":
    main()
