"""`Denoiser()` and `method="best"` with no parameter given, beside BM3D and total variation.

Usage: priors.py [denoising] [deblurring] [solving] [timing]. The `bm3d` package is free for
non-commercial use only, so no extra installs it; without it, its rows are left as they are.
"""

import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
from common import (
    DATA,
    colour_photographs,
    grey,
    halved,
    in_turns,
    noisy,
    photographs,
    psnr,
    publish,
    shake_kernels,
    shaken,
    span,
)
from forward_models import coil_model, fourier_sampling, projections
from numpy.typing import NDArray
from skimage import data
from skimage.restoration import denoise_nl_means

from invgd import Denoiser, Huber, Problem, Regularizer, deblur, denoise, solve
from invgd.operators import Gradient

PAGE = "denoisers.md"
HEADER = ["Case", "Ours (dB)", "Beside", "Theirs (dB)", "Difference", "Range over the images"]
SIDE = 128
FACTORS = (0.35, 0.6, 1.7, 3)  # On the β that was chosen.


def compared(case: str, peer: str, scores: Any) -> list[str]:
    ours, theirs = np.transpose(scores)[:2]
    gains = ours - theirs
    figures = [f"{gains.mean():+.2f}", f"{gains.min():+.2f} to {gains.max():+.2f}"]
    return [case, f"{ours.mean():.2f}", peer, f"{theirs.mean():.2f}", *figures]


def denoising() -> None:
    import bm3d

    def scores(truth: NDArray, sigma: float) -> list[float]:
        image, is_colour = noisy(truth, sigma), truth.ndim == 3
        theirs = (bm3d.bm3d_rgb if is_colour else bm3d.bm3d)(image / 255, sigma / 255)
        ours = denoise(image, method="best", channel_axis=-1 if is_colour else None)
        return [psnr(ours, truth), psnr(255 * theirs, truth)]

    cases = {f"grey, σ = {sigma}": (photographs(), sigma) for sigma in (15, 25, 50)}
    cases["colour, σ = 25"] = colour_photographs(), 25
    rows = [
        compared(name, "`bm3d`", [scores(truth, sigma) for truth in images.values()])
        for name, (images, sigma) in cases.items()
    ]
    publish(PAGE, "denoising", HEADER, rows)


def deblurring() -> None:
    def scores(scene: NDArray, kernel: NDArray, sigma: float) -> list[float]:
        truth, image = shaken(scene, kernel, sigma)
        stages = deblur(image, kernel, method="best").stages
        return [psnr(stage, truth) for stage in (list(stages.values())[-1], stages["deblur"])]

    pairs = [(scene, kernel) for scene in photographs().values() for kernel in shake_kernels()]
    rows = [
        compared(f"σ = {sigma}", "the default", [scores(*pair, sigma) for pair in pairs])
        for sigma in (2.55, 7.65)
    ]
    publish(PAGE, "deblurring", HEADER, rows)


def textured() -> list[NDArray]:
    coloured = data.astronaut(), data.immunohistochemistry(), data.coffee()[:, 100:]
    images = [data.brick(), data.camera(), *map(grey, coloured)]
    return [halved(image)[32 : 32 + SIDE, 64 : 64 + SIDE] for image in images]


def against_variation(problem: Problem, truth: NDArray, peak: float = 255) -> list[float]:
    """The denoiser's score, total variation's, and the denoiser's at its best β."""

    def score(**changes: Any) -> tuple[float, Any]:
        result = solve(problem.replace(**changes))
        return psnr(
            np.abs(result.x) if np.iscomplexobj(result.x) else result.x, truth, peak
        ), result.beta

    ours, beta = score()
    theirs = score(regularizer=Regularizer(Gradient(truth.shape), Huber()))[0]
    return [ours, theirs, max(ours, *(score(beta=factor * beta)[0] for factor in FACTORS))]


def simulated(truth: NDArray, operator: pylops.LinearOperator | None, sigma: float) -> Problem:
    rng = np.random.default_rng(0)
    clean = truth.ravel() if operator is None else operator @ truth.ravel()
    noise = rng.normal(0, sigma, (2, clean.size))
    measured = clean + ((noise[0] + 1j * noise[1]) / 2**0.5 if np.iscomplexobj(clean) else noise[0])
    weights = rng.random(clean.size) < 0.3 if operator is None else None
    single = measured.astype(np.complex64 if np.iscomplexobj(clean) else np.float32)
    return Problem(operator, single, Denoiser(dims=truth.shape), weights=weights, real=True)


def solving_rows() -> Iterator[list[str]]:
    cases = {
        "inpainting, 70 % missing": (None, 5),
        "CT, 30 views": (projections(SIDE, 30), 50),
        "MRI, a quarter of k-space": (fourier_sampling(SIDE), 5),
    }
    scores = {
        name: [against_variation(simulated(truth, *case), truth) for truth in textured()]
        for name, case in cases.items()
    }
    if DATA and (path := DATA / "captured/brain.npz").exists():
        operator, samples, reference = coil_model(**np.load(path))
        problem = Problem(operator, samples, Denoiser())
        scores["a captured brain, 8 coils"] = [
            against_variation(problem, reference, reference.max())
        ]
    for name, each in scores.items():
        gaps = [best - ours for ours, _, best in each]
        yield [*compared(name, "total variation", each), f"{np.mean(gaps):.2f}, {max(gaps):.2f}"]


def solving() -> None:
    header = [*HEADER, "Below the best β: mean, most"]
    publish(PAGE, "solving", header, list(solving_rows()))
    rows = []
    for side in (60, 100, 200):
        errors = [completion_error(side, seed) for seed in range(5)]
        rows.append([f"{side}×{side}", f"{min(errors):.4f} to {max(errors):.4f}"])
    publish(PAGE, "completion", ["Matrix", "Relative error, five seeds"], rows)


def completion_error(side: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(side, 3)) @ rng.normal(size=(3, side))
    measured = truth + rng.normal(0, 0.01 * truth.std(), truth.shape)
    seen = rng.random(truth.shape) < 0.5
    x = solve(Problem(None, measured, pyproximal.Nuclear(truth.shape), weights=seen)).x
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def timing() -> None:
    import bm3d

    image = noisy(data.camera(), 25)
    calls = {
        '`denoise(method="best")`': lambda: denoise(image, method="best"),
        "`bm3d`": lambda: bm3d.bm3d(image / 255, 25 / 255),
        "`denoise_nl_means`, patch 5, distance 6": lambda: denoise_nl_means(
            image, 5, 6, 15, sigma=25
        ),
    }
    times = in_turns(*calls.values(), turns=6)[:, 1:]  # The first turn warms up.
    pairs = zip(calls, times, strict=True)
    rows = [[name, f"{np.median(own):.2f}", span(own / times[0])] for name, own in pairs]
    publish(PAGE, "timing", ["512², σ = 25", "Seconds", "Over ours"], rows)


def main() -> None:
    for part in (denoising, deblurring, solving, timing):
        if sys.argv[1:] and part.__name__ not in sys.argv[1:]:
            continue
        if part in (denoising, timing) and importlib.util.find_spec("bm3d") is None:
            print(f"skipped {part.__name__}: the bm3d package is not installed")
        else:
            part()


if __name__ == "__main__":
    main()
