"""The recipes on captured shots, with no argument but the data and the PSF.

`INVGD_DATA/captured` holds folders of `NAME_shot.*` beside `NAME_mean.*`, the mean of many shots,
and `shake/*.npz` with the arrays `shot`, `sharp` and `psf`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import DATA, aligned_errors, psnr, publish, tuned
from numpy.typing import NDArray
from scipy import ndimage
from skimage.io import imread
from skimage.restoration import denoise_tv_chambolle, richardson_lucy

import invgd

SETS = {
    "cc": "Cameras at high ISO (CC)",
    "polyu": "Cameras, as JPEG (PolyU)",
    "fmd": "Confocal, two-photon, wide-field (FMD)",
    "w2s": "Wide-field (W2S)",
}
OPTIONS = {"noise": "white"}, {}, {"method": "best"}


def pairs(folder: Path) -> Iterator[tuple[NDArray, NDArray, int | None]]:
    """Each shot, its truth and its channel axis."""
    for path in sorted(folder.glob("*_shot.*")):
        shot, truth = imread(path), imread(path.with_name(path.name.replace("_shot", "_mean")))
        truth = truth.astype(float)
        if folder.name == "w2s":  # Each of its files was stretched on its own.
            truth = np.polynomial.Polynomial.fit(truth.ravel(), shot.ravel(), 1)(truth)
        yield shot, truth, -1 if shot.ndim == 3 else None


def denoising_scores(folder: Path, restore: Callable[[NDArray, int | None], NDArray]) -> NDArray:
    return np.array(
        [psnr(restore(y, axis).clip(0, 255), truth) for y, truth, axis in pairs(folder)]
    )


def best_peer(shot: NDArray, truth: NDArray, axis: int | None) -> float:
    """The better of total variation and a Gaussian filter, each tuned against the truth."""
    image = shot.astype(np.float32)

    def variation(weight: float) -> float:
        return psnr(denoise_tv_chambolle(image, weight, channel_axis=axis), truth)

    def gaussian(width: float) -> float:
        return psnr(ndimage.gaussian_filter(image, width, axes=(0, 1)), truth)

    return max(tuned(variation, 1, 150)[0], tuned(gaussian, 0.3, 8)[0])


def row(
    name: str, before: NDArray, white: NDArray, peer: float, ours: NDArray, best: NDArray
) -> list[str]:
    means = [f"{np.mean(each):.1f}" for each in (before, white, peer, ours)]
    gains = ours - before
    return [
        name,
        str(len(ours)),
        *means,
        f"{gains.min():+.1f} to {gains.max():+.1f}",
        f"{best.mean():.1f}",
    ]


def denoising(folder: Path) -> list[str]:
    def ours(shot: NDArray, axis: int | None, **options: str) -> NDArray:
        return invgd.denoise(shot, channel_axis=axis, **options).x

    before = denoising_scores(folder, lambda shot, _: shot)
    white, auto, best = (denoising_scores(folder, partial(ours, **each)) for each in OPTIONS)
    peer = float(np.mean([best_peer(*pair) for pair in pairs(folder)]))
    return row(f"`denoise`: {SETS[folder.name]}", before, white, peer, auto, best)


def shakes(folder: Path) -> Iterator[list[str]]:
    cases = [dict(np.load(path)) for path in sorted(folder.glob("*.npz"))]

    def scores(restore: Callable[[NDArray, NDArray], NDArray]) -> NDArray:
        images = [restore(case["shot"], case["psf"]).clip(0, 255) for case in cases]
        errors = [
            aligned_errors(x, case["sharp"], 20).any_shift
            for x, case in zip(images, cases, strict=True)
        ]
        return 10 * np.log10(255**2 / np.array(errors))

    def lucy(shot: NDArray, kernel: NDArray, steps: int) -> NDArray:
        padded = np.pad(shot.astype(float), 40, "symmetric")
        return richardson_lucy(padded, kernel / kernel.sum(), steps, clip=False)[40:-40, 40:-40]

    before = scores(lambda shot, _: shot)
    peer = np.max([scores(partial(lucy, steps=n)) for n in (15, 30, 60, 120)], axis=0).mean()
    recipes = {
        "`deblur`: camera shake": lambda y, k, **options: invgd.deblur(y, k, **options).x,
        "`deblur_blind`: the same": lambda y, k, **options: (
            invgd.deblur_blind(y, len(k) + 4, **options).x
        ),
    }
    for name, recipe in recipes.items():
        white, auto, best = (scores(partial(recipe, **each)) for each in OPTIONS)
        yield row(name, before, white, peer, auto, best)


def main() -> None:
    if DATA is None or not (DATA / "captured").is_dir():
        print("skipped: INVGD_DATA holds no captured shots")
        return
    rows = [
        *(denoising(DATA / "captured" / name) for name in SETS),
        *shakes(DATA / "captured/shake"),
    ]
    header = [
        "Data",
        "Shots",
        "Input",
        '`noise="white"`',
        "Tuned peer",
        "Ours",
        "Gain of each shot",
        '`method="best"`',
    ]
    publish("quality.md", "captured", header, rows)


if __name__ == "__main__":
    main()
