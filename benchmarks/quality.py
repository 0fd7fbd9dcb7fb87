"""Restoration quality with nothing tuned, beside peers that are tuned against the truth."""

from collections.abc import Iterator

import numpy as np
import pylops
from common import (
    colour_photographs,
    noisy,
    photographs,
    psnr,
    publish,
    shake_kernels,
    shaken,
    tuned,
)
from forward_models import fourier_sampling, projections
from numpy.typing import NDArray
from skimage import data
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle, wiener
from skimage.transform import resize

from invgd import Huber, Problem, Regularizer, deblur, denoise, estimate_noise, solve
from invgd.operators import Gradient

Row = list[str]
PAGE = "quality.md"


def compared(case: str, ours: float, peer: str, theirs: float) -> Row:
    return [case, f"{ours:.2f}", peer, f"{theirs:.2f}", f"{ours - theirs:+.2f}"]


def denoising_scores(truth: NDArray, sigma: float, with_nonlocal: bool) -> list[float]:
    image, axis = noisy(truth, sigma), -1 if truth.ndim == 3 else None

    def chambolle(weight: float) -> float:
        return psnr(denoise_tv_chambolle(image, weight, channel_axis=axis), truth)

    def means(h: float) -> float:
        return psnr(denoise_nl_means(image, 5, 6, h, sigma=sigma), truth)

    scores = [
        psnr(denoise(image, channel_axis=axis), truth),
        tuned(chambolle, sigma / 8, 4 * sigma)[0],
    ]
    if with_nonlocal:
        scores += [
            psnr(denoise(image, method="nonlocal"), truth),
            tuned(means, sigma / 4, sigma)[0],
        ]
    return scores


def denoising() -> Iterator[Row]:
    peer = "`denoise_tv_chambolle`"
    for sigma in (5, 15, 25, 50):
        each = [denoising_scores(truth, sigma, sigma == 25) for truth in photographs().values()]
        ours, theirs, *nonlocal_ = np.mean(each, axis=0)
        yield compared(f"`denoise`, σ = {sigma}", ours, peer, theirs)
        if nonlocal_:
            case = f'`denoise(method="nonlocal")`, σ = {sigma}'
            yield compared(case, nonlocal_[0], peer, theirs)
            yield compared(case, nonlocal_[0], "`denoise_nl_means`", nonlocal_[1])
    each = [denoising_scores(truth, 25, False) for truth in colour_photographs().values()]
    ours, theirs = np.mean(each, axis=0)
    yield compared("`denoise`, colour, σ = 25", ours, peer, theirs)


def deblurring_scores(scene: NDArray, kernel: NDArray, sigma: float) -> list[float]:
    truth, image = shaken(scene, kernel, sigma)
    result, mirrored = deblur(image, kernel), np.pad(image.astype(float), 40, "symmetric")

    def filtered(balance: float) -> float:
        return psnr(wiener(mirrored, kernel, balance, clip=False)[40:-40, 40:-40], truth)

    def by_hand(beta: float) -> float:
        return psnr(deblur(image, kernel, beta=beta), truth)

    best = tuned(by_hand, result.beta / 3, 3 * result.beta)[0]
    nonlocal_ = psnr(deblur(image, kernel, method="nonlocal"), truth)
    return [psnr(result, truth), tuned(filtered, 1e-4, 1)[0], best, nonlocal_]


def deblurring() -> Iterator[Row]:
    scenes, kernels = photographs().values(), shake_kernels()
    for sigma in (2.55, 7.65):
        each = [deblurring_scores(scene, kernel, sigma) for scene in scenes for kernel in kernels]
        ours, theirs, best, nonlocal_ = np.mean(each, axis=0)
        yield compared(f"`deblur`, σ = {sigma}", ours, "`wiener`", theirs)
        yield compared(f"`deblur`, σ = {sigma}", ours, "our best β", best)
        yield compared(f'`deblur(method="nonlocal")`, σ = {sigma}', nonlocal_, "our default", ours)


def toolkit_scores(
    truth: NDArray, operator: pylops.LinearOperator | None, sigma: float
) -> list[float]:
    rng = np.random.default_rng(0)
    clean = truth.ravel() if operator is None else operator @ truth.ravel()
    noise = rng.normal(0, sigma, (2, clean.size))
    measured = clean + ((noise[0] + 1j * noise[1]) / 2**0.5 if np.iscomplexobj(clean) else noise[0])
    weights = rng.random(clean.size) < 0.3 if operator is None else None
    tv = Regularizer(Gradient(truth.shape), Huber())

    def by_hand(beta: float) -> float:
        return psnr(solve(Problem(operator, measured, tv, beta=beta, weights=weights)), truth)

    result = solve(Problem(operator, measured, tv, sigma=sigma, weights=weights))
    return [psnr(result, truth), tuned(by_hand, result.beta / 10, 5 * result.beta)[0]]


def toolkit() -> Iterator[Row]:
    shape = (128, 128)
    sources = [255 * data.shepp_logan_phantom(), data.camera(), data.coins()]
    truths = [resize(source.astype(float), shape, anti_aliasing=True) for source in sources]
    for name, operator, sigma in [
        ("inpainting, 70 % missing", None, 5),
        ("CT, 30 views", projections(128, 30), 50),
        ("MRI, a quarter of k-space", fourier_sampling(128), 5),
    ]:
        ours, best = np.mean([toolkit_scores(truth, operator, sigma) for truth in truths], axis=0)
        yield compared(f"`solve`, {name}", ours, "our best β", best)


def noise_levels() -> Iterator[Row]:
    textures = [data.brick(), data.grass(), data.gravel()]
    for sigma in (5, 15, 25, 50):
        errors = [
            np.mean([abs(estimate_noise(noisy(image, sigma)) / sigma - 1) for image in images])
            for images in (photographs().values(), textures)
        ]
        yield [str(sigma), *(f"{100 * error:.1f} %" for error in errors)]


def main() -> None:
    publish(PAGE, "noise", ["σ", "Photographs", "Pure textures"], list(noise_levels()))
    header = ["Case", "Ours (dB)", "Beside", "Theirs (dB)", "Difference"]
    publish(PAGE, "quality", header, [*denoising(), *deblurring(), *toolkit()])


if __name__ == "__main__":
    main()
