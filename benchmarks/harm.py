"""Kinds of scene crossed with kinds of noise, defects and PSF error: is any result worse than its
input, and how far is it from that of the best β? `python benchmarks/harm.py [SEED]`.

With a seed it lists the poor cases and publishes nothing. The published seed set no constant.
"""

import itertools
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from common import process_pool, psnr, publish
from scenes import CAMERAS, DEFECTS, SCENES, spoilt

import invgd

SEED = 200
NEAR = 1.5  # dB
FACTORS = (0.1, 0.25, 0.5, 2, 4, 10)


class Case(NamedTuple):
    scene: str
    camera: str
    defect: str | None
    psf_error: float | None  # `None` for no blur.


class Outcome(NamedTuple):
    gain: float  # Over the input.
    gap: float  # To the best β.
    warned: bool


def cases() -> Iterator[Case]:
    """Each scene with each camera and blur. Half of them have a defect of some kind."""
    defects = itertools.cycle([*DEFECTS, *[None] * len(DEFECTS)])
    for psf_error in (None, 0.0, 0.1):
        next(defects)  # So that a scene and a camera meet another defect under each blur.
        for scene, camera in itertools.product(SCENES, CAMERAS):
            yield Case(scene, camera, next(defects), psf_error)


def outcome(case: Case, seed: int) -> Outcome:
    image, kernel, truth, good = spoilt(*case, seed=seed)
    recipe = invgd.denoise if kernel is None else partial(invgd.deblur, psf=kernel)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = recipe(image, workers=1)
        warned = bool(seen)
        # Where a recipe declined to deblur, the search needs another start.
        beta = result.beta or recipe(image, noise="white", workers=1).beta
        others = [recipe(image, beta=factor * beta, workers=1).x for factor in FACTORS]
    before, ours, *by_hand = (psnr(x[good], truth[good]) for x in (image, result.x, *others))
    return Outcome(ours - before, max(*by_hand, ours) - ours, warned)


def row(name: str, outcomes: list[Outcome]) -> list[str]:
    gains, gaps, warned = np.transpose(outcomes)
    figures = [f"{np.median(gains):+.1f}", f"{gains.min():+.1f}", f"{gaps.max():.1f}"]
    counts = [np.count_nonzero(each) for each in (gains < -0.01, gaps <= NEAR, warned)]
    return [
        name,
        str(len(gains)),
        *figures[:2],
        str(counts[0]),
        str(counts[1]),
        figures[2],
        str(counts[2]),
    ]


def main() -> None:
    seed, every = int(sys.argv[1]) if sys.argv[1:] else SEED, list(cases())
    with process_pool() as pool:
        outcomes = dict(zip(every, pool.map(partial(outcome, seed=seed), every), strict=True))
    names = {None: "`denoise`", 0.0: "`deblur`, exact PSF", 0.1: "`deblur`, PSF 10 % off"}
    groups = {name: [c for c in every if c.psf_error == error] for error, name in names.items()}
    groups |= {f"both, {scene}": [c for c in every if c.scene == scene] for scene in SCENES}
    rows = [
        row(name, [outcomes[c] for c in group]) for name, group in (groups | {"all": every}).items()
    ]
    if seed == SEED:
        header = ["Cases", "Count", "Median gain", "Least gain", "Worse than the input"]
        publish("quality.md", "harm", [*header, f"Within {NEAR} dB", "Largest gap", "Warned"], rows)
        return
    for case, (gain, gap, warned) in outcomes.items():
        if gain < 0 or gap > NEAR or warned:
            print(*case, f"gain {gain:.2f}, gap {gap:.1f}", "warned" * warned, sep=", ")
    print(*rows[-1], sep=" | ")


if __name__ == "__main__":
    main()
