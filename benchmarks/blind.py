"""Blind deblurring against deblurring with the true kernel: `python benchmarks/blind.py`."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from common import (
    DATA,
    aligned_errors,
    grey,
    halved,
    photographs,
    process_pool,
    psnr,
    publish,
    random_shake,
    seconds,
    shake_kernels,
    shaken,
    watched,
)
from numpy.typing import NDArray
from skimage import data
from skimage.io import imread

import invgd

SIDE = 256
SPARE = 4  # By how much `psf_size` exceeds the true size.


def middle(image: NDArray) -> NDArray:
    """At most SIDE² pixels; a picture twice as large is halved first."""
    image = halved(image) if min(image.shape) >= 2 * SIDE else image
    top, left = (max(side - SIDE, 0) // 2 for side in image.shape)
    return image[top : top + SIDE, left : left + SIDE]


class Scores(NamedTuple):
    ratios: NDArray  # Of the errors, for each kind of shift.
    gains: NDArray  # The same, in dB.
    warned: bool


def scores(image: NDArray, kernel: NDArray) -> Scores:
    truth, blurred = shaken(image, kernel, sigma=1)
    result, warned = blindly(blurred, max(kernel.shape) + SPARE)
    blind = np.array(aligned_errors(result, truth))
    known = aligned_errors(invgd.deblur(blurred, kernel, workers=1).x, truth)
    return Scores(blind / known, 10 * np.log10(aligned_errors(blurred, truth) / blind), warned)


def blindly(image: NDArray, size: int) -> tuple[NDArray, bool]:
    """The result, and whether it came with a warning. It is scored either way."""
    return watched(lambda: invgd.deblur_blind(image, size, workers=1).x)


def all_scores(cases: Iterable[tuple[NDArray, NDArray]]) -> list[Scores]:
    with process_pool() as pool:
        return list(pool.map(scores, *zip(*cases, strict=True)))


def quality(images: dict[str, NDArray]) -> None:
    rows, every = [], []
    for name, image in images.items():
        cases = all_scores((image, kernel) for kernel in shake_kernels())
        listed = ", ".join(f"{case.ratios[0]:.1f}" for case in cases)
        gain = np.median([case.gains[0] for case in cases])
        itself = psnr(blindly(image, 25)[0], image)
        rows.append([name, listed, f"{gain:.1f} dB", f"{itself:.0f} dB"])
        every += cases
    header = ["Photograph", "Error ratio for each kernel", "Median gain", "Sharp input, to itself"]
    publish("blind.md", "photographs", header, rows)

    ratios, gains = np.transpose([case[:2] for case in every], (1, 2, 0))
    rows = [
        [kind, f"{np.sum(r <= 3)} of {len(r)}", f"{np.median(r):.2f}", f"{np.median(g):.1f} dB"]
        for kind, r, g in zip(("Any shift", "Whole pixels"), ratios, gains, strict=True)
    ]
    header = ["Aligned by", "Error ratio at most 3", "Median ratio", "Median gain"]
    publish("blind.md", "summary", header, rows)


def unseen_scenes() -> dict[str, list[NDArray]]:
    """Other crops, and the sharp twins of captured shots."""
    crops = [data.chelsea()[40:, :256], data.coffee()[:, 20:276], data.camera()[256:, 256:]]
    crops += [data.astronaut()[:256, 256:], data.coins()[:, 120:], data.rocket()[170:, 384:]]
    scenes = {
        "Photographs": [grey(crop)[:SIDE, :SIDE] for crop in crops],
        "Textures": [grey(data.grass()[:SIDE, :SIDE]), grey(data.brick()[SIDE:, SIDE:])],
    }
    for kind, folder in (("Photographs", "polyu"), ("Micrographs", "fmd")) if DATA else ():
        for path in sorted(DATA.glob(f"captured/{folder}/*_mean.*")):
            scenes.setdefault(kind, []).append(halved(grey(imread(path))))
    return scenes


def unseen() -> None:
    seeds, groups = itertools.count(1000), {}
    for kind, images in unseen_scenes().items():
        cases = [
            (image, random_shake(size, next(seeds))) for image in images for size in (13, 19, 25)
        ]
        groups[kind] = np.array([(s.ratios[0], s.gains[0], s.warned) for s in all_scores(cases)])
    groups["All"] = np.vstack(list(groups.values()))
    rows = [
        [
            kind,
            f"{np.sum(ratios <= 3)} of {len(ratios)}",
            f"{np.median(ratios):.2f}",
            f"{np.median(gains):.1f} dB",
            f"{gains.min():.1f} dB",
            f"{warned.sum():.0f}",
            f"{gains[warned == 0].min():.1f} dB",
        ]
        for kind, (ratios, gains, warned) in ((kind, group.T) for kind, group in groups.items())
    ]
    header = ["Scenes", "Error ratio at most 3", "Median ratio", "Median gain", "Least gain"]
    publish("blind.md", "unseen", [*header, "Warned", "Least with no warning"], rows)


def speed() -> None:
    kernel = np.pad(invgd.psf.motion(21, 0), ((12, 12), (2, 2)))
    blurred = shaken(data.camera()[50:330, 100:380].astype(float), kernel, sigma=1)[1]
    blind = seconds(lambda: invgd.deblur_blind(blurred, 25, workers=1), repeats=3)
    known = seconds(lambda: invgd.deblur(blurred, kernel, workers=1), repeats=3)
    row = [f"{blind:.2f} s", f"{known:.2f} s", f"{blind / known:.1f}"]
    publish("blind.md", "speed", ["`deblur_blind`", "`deblur`", "Ratio"], [row])


def main() -> None:
    quality({name: middle(image) for name, image in photographs().items()})
    unseen()
    speed()


if __name__ == "__main__":
    main()
