"""`denoise` on shots from other instruments, and how steady and how harmless it is.

`INVGD_DATA/captured` holds `instruments/KIND_NAME.npz` with the arrays `shot` and `reference`, and
`survey.npz` with an `image` of stars.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
from common import DATA, grey, psnr, publish
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_tv_chambolle

import invgd

KINDS = {
    "phone": "Phones (SIDD)",
    "oct": "Retinal OCT",
    "ccd": "A CCD frame",
    "ct": "Low-dose CT, held out",
    "spectrum": "A spectrum, held out",
}
PICTURES = (
    "astronaut brick camera cat cell clock coffee coins grass gravel hubble_deep_field "
    "immunohistochemistry microaneurysms moon page retina rocket text"
)
VIEWS = (
    lambda a: a,
    lambda a: a[::-1],
    lambda a: a.swapaxes(0, 1) if a.ndim > 1 else a[7:],
    lambda a: a[3:, 5:] if a.ndim > 1 else a[3:],
)


def shots(kind: str) -> Iterator[tuple[NDArray, NDArray]]:
    for path in sorted((DATA / "captured/instruments").glob(f"{kind}_*.npz")):
        with np.load(path) as pair:
            yield pair["shot"], pair["reference"].astype(float)


def denoised(shot: NDArray, method: str = "auto") -> NDArray:
    return invgd.denoise(shot, channel_axis=-1 if shot.ndim == 3 else None, method=method).x


def gain(x: NDArray, shot: NDArray, truth: NDArray) -> float:
    return psnr(x, truth) - psnr(shot, truth)


def peers_gain(shot: NDArray, truth: NDArray) -> float:
    """The best of a Gaussian filter and total variation, on a grid of strengths."""
    y, axis, sigma = shot.astype(np.float32), -1 if shot.ndim == 3 else None, np.std(shot - truth)
    axes = range(min(y.ndim, 2))
    results = itertools.chain(
        (ndimage.gaussian_filter(y, width, axes=axes) for width in np.geomspace(0.5, 8, 9)),
        (denoise_tv_chambolle(y, w * sigma, channel_axis=axis) for w in np.geomspace(0.25, 4, 7)),
    )
    return max(gain(x, shot, truth) for x in results)


def instruments() -> Iterator[list[str]]:
    scores = {
        name: [
            [peers_gain(*pair), *(gain(denoised(pair[0], m), *pair) for m in ("auto", "best"))]
            for pair in shots(kind)
        ]
        for kind, name in KINDS.items()
    }
    for name, each in (scores | {"All": list(itertools.chain(*scores.values()))}).items():
        peer, ours, best = np.transpose(each)
        means = (f"{gains.mean():.1f}" for gains in (peer, ours))
        yield [name, str(len(each)), *means, f"{min(ours - peer):+.1f}", f"{best.mean():.1f}"]


def spread(shot: NDArray, truth: NDArray) -> float:
    return np.ptp([gain(denoised(view(shot)), view(shot), view(truth)) for view in VIEWS])


def with_correlated_noise(name: str) -> tuple[NDArray, NDArray]:
    truth = grey(getattr(data, name)())[:384, :384]
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 0.7)
    return truth + 10 * noise / noise.std(), truth


def steadiness() -> Iterator[list[str]]:
    names = PICTURES.split()
    captured = [spread(*pair) for kind in KINDS for pair in shots(kind)]
    simulated = [spread(*with_correlated_noise(name)) for name in names]
    for case, each in (("the shots above", captured), ("pictures in correlated noise", simulated)):
        figures = f"{np.median(each):.2f} dB", f"{max(each):.2f} dB"
        yield [f"Spread over flips and crops, {case}", str(len(each)), *figures]
    clean = {name: getattr(data, name)() for name in names}
    distances = {name: psnr(denoised(image), image) for name, image in clean.items()}
    worst, second = sorted(distances, key=distances.get)[:2]
    lowest = ", ".join(f"{distances[name]:.1f} dB (`{name}`)" for name in (worst, second))
    median = np.median(list(distances.values()))
    yield ["PSNR of a clean picture's result", str(len(names)), f"{median:.0f} dB", lowest]
    sky = np.load(DATA / "captured/survey.npz")["image"]
    ground = ndimage.median_filter(sky, 9)
    stars = (sky == ndimage.maximum_filter(sky, 3)) & (sky > ground + 100)
    kept = (denoised(sky) - ground)[stars] / (sky - ground)[stars]
    figures = f"{np.median(kept):.0%}", f"{kept.min():.0%}"
    yield ["Peak kept by a survey's stars, 100 counts and up", str(stars.sum()), *figures]


def main() -> None:
    if DATA is None or not (DATA / "captured/instruments").is_dir():
        print("skipped: INVGD_DATA holds no shots of instruments")
        return
    warnings.simplefilter("ignore")
    header = ["Data", "Shots", "Tuned peer", "Ours", "Worst, beside the peer", '`method="best"`']
    publish("quality.md", "instruments", header, list(instruments()))
    publish("quality.md", "steadiness", ["Measure", "Count", "Median", "Worst"], list(steadiness()))


if __name__ == "__main__":
    main()
