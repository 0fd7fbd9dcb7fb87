"""Speed beside the peers, in float32. Name sections on the command line to rerun only those."""

import os
import platform
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import contestants
import footprint
import matplotlib.pyplot as plt
import numpy as np
import pyamg
import pylops
import scipy.fft
import scipy.sparse
from common import (
    DOCS,
    in_turns,
    mosaic,
    noisy,
    psnr,
    publish,
    random_shake,
    seconds,
    shake_kernels,
    shaken,
    span,
    tuned,
)
from contestants import Task
from forward_models import fourier_sampling, projections
from numpy.typing import ArrayLike, NDArray
from race import Contestant, Finish, best_settings, race, scores_until
from scenes import STACKS, camera_shot, photon_stack
from skimage import data, restoration
from skimage.transform import resize

from invgd import Huber, Problem, Regularizer, deblur, denoise, diffuse, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import GradientDescent, estimate_beta

Row = list[str]
Call = Callable[[], ArrayLike]
KERNEL = shake_kernels()[0].astype(np.float32)
LUCY = "`richardson_lucy`, 50 steps"
NAMES = {
    contestants.invgd: "invgd",
    contestants.sporco: "SPORCO ADMM",
    **({contestants.scico: "SCICO ADMM"} if find_spec("scico") else {}),
    contestants.primal_dual: "PyProximal primal-dual",
    contestants.split_bregman: "PyLops split Bregman",
}


def timed(taken: float, score: float | None = None) -> str:
    text = f"{1e3 * taken:.3g} ms" if taken < 0.9995 else f"{taken:.3g} s"
    return text if score is None else f"{text}, {score:.2f} dB"


def faster(case: str, ours: tuple[Any, ...], peer: str, theirs: tuple[Any, ...]) -> Row:
    """Each side has its time or those of its turns, and perhaps a score."""
    cells = [timed(float(np.median(times)), *score) for times, *score in (ours, theirs)]
    return [case, cells[0], peer, cells[1], f"{span(theirs[0] / ours[0])}× as fast"]


def costs(case: str, ours: float, yardstick: str, theirs: float) -> Row:
    return [case, timed(ours), yardstick, timed(theirs), f"costs {ours / theirs:.1f}×"]


def against(case: str, ours: Call, peer: str, theirs: Call, truth: NDArray, turns: int = 5) -> Row:
    """The calls that give the scores also warm each side up."""
    scores = [psnr(call(), truth) for call in (ours, theirs)]
    own, other = zip(in_turns(ours, theirs, turns=turns), scores, strict=True)
    return faster(case, own, peer, other)


def denoising() -> Iterator[Row]:
    truth = mosaic(2048)
    image, part = noisy(truth, 25), np.s_[:1024, :1024]
    _, weight = tuned(
        lambda w: psnr(restoration.denoise_tv_chambolle(image[part], w), truth[part]), 10, 40
    )
    chambolle = partial(restoration.denoise_tv_chambolle, image, weight)
    ours = partial(denoise, image)
    yield against("`denoise`, 2048²", ours, "`denoise_tv_chambolle`", chambolle, truth)

    truth, image = truth[part], image[part].copy()
    ours = partial(denoise, image, method="nonlocal")
    means = partial(restoration.denoise_nl_means, image, 5, 6, 15, sigma=25)
    yield against('`denoise(method="nonlocal")`, 1024²', ours, "`denoise_nl_means`", means, truth)

    ours = partial(denoise, image, method="hybrid")
    textbook = partial(textbook_hybrid, image, ours().stages["diffusion"].iterations)
    case = '`denoise(method="hybrid")`, 1024²'
    yield against(case, ours, "PyAMG rebuilt, CG to 1e-6", textbook, truth, turns=2)


def textbook_hybrid(image: NDArray, steps: int) -> NDArray:
    tv = Regularizer(Gradient(image.shape), Huber())
    x = diffuse(image, tv, GradientDescent("sd", tol=0, max_iter=steps)).x
    beta, target = estimate_beta(x, image, tv), image.ravel().astype(float)
    for _ in range(3):
        matrix = (scipy.sparse.eye_array(x.size) + beta * tv.diffusion(x).tosparse()).tocsr()
        hierarchy = pyamg.ruge_stuben_solver(matrix)
        x = hierarchy.solve(target, x.ravel().astype(float), tol=1e-6, accel="cg").reshape(x.shape)
    return x


def per_step(run: Callable[[GradientDescent], object], steps: int = 20) -> float:
    """The difference between a long run and a short one, which leaves out the set-up."""
    long, short = (GradientDescent(tol=0, max_iter=count) for count in (steps + 2, 2))
    return (seconds(lambda: run(long), 7) - seconds(lambda: run(short), 7)) / steps


def plain_diffusion_step(x: NDArray) -> NDArray:
    def differences(v: NDArray) -> list[NDArray]:
        return [np.diff(v, axis=a, append=v.take([-1], a)) for a in range(v.ndim)]

    slopes = differences(x)
    size = np.sqrt(sum(slope**2 for slope in slopes))
    weight = 1 / np.maximum(size, size.mean() / len(x))
    zero = x.dtype.type(0)
    g = -sum(np.diff(weight * slope, axis=a, prepend=zero) for a, slope in enumerate(slopes))
    return x - np.sum(g * g) / np.sum(weight * sum(d**2 for d in differences(g))) * g


def diffusion_step(shape: tuple[int, ...], name: str) -> Iterator[Row]:
    image, tv = noisy(np.zeros(shape), 25), Regularizer(Gradient(shape), Huber())
    spare, case = image.copy(), f"one diffusion step, {name}"
    ours = per_step(lambda solver: diffuse(image, tv, solver))
    yield costs(case, ours, "`np.copyto`", seconds(lambda: np.copyto(spare, image), 21))
    if len(shape) == 2:
        yield faster(
            case, (ours,), "NumPy, float32", (seconds(lambda: plain_diffusion_step(image)),)
        )
        double = image.astype(float)
        yield faster(
            case, (ours,), "NumPy, float64", (seconds(lambda: plain_diffusion_step(double)),)
        )


def steps() -> Iterator[Row]:
    yield from diffusion_step((2048, 2048), "2048²")
    yield from diffusion_step((160, 160, 160), "160³")
    task = blurred(1024)
    problem = Problem(
        task.operator, task.data, Regularizer(Gradient((1024, 1024)), Huber()), beta=task.beta
    )

    def transforms() -> None:
        scipy.fft.irfft2(scipy.fft.rfft2(task.data, workers=-1), workers=-1)

    ours = per_step(lambda solver: solve(problem, solver))
    case, pair = "one plain deblurring step, 1024²", seconds(transforms, 21)
    yield costs(case, ours, "the two FFTs that it makes", pair)
    yield costs(case, ours, "the four FFTs of two convolutions", 2 * pair)


def blurred(side: int) -> Task:
    truth, blur = mosaic(side), Blur((side, side), KERNEL, dtype=np.float32)
    image = noisy(blur @ truth, 2.55)
    return Task(truth, blur, image, beta=0.25, start=image, norm=1.0)


def rows_of(case: str, finishes: dict[Contestant, Finish]) -> Iterator[Row]:
    (_, ours), *peers = finishes.items()
    for peer, theirs in peers:
        pairs = [(each.times, each.scores[-1]) for each in (ours, theirs)]
        print(case, NAMES[peer], *((each.settings, len(each.scores)) for each in (ours, theirs)))
        yield faster(case, pairs[0], NAMES[peer], pairs[1])


def periodic() -> Iterator[Row]:
    settings = {}
    for side in (512, 1024):
        task = blurred(side)
        goal = (
            scores_until(contestants.sporco, task, np.inf, 100, rho=0.1, relaxation=1.8)[-1] - 0.1
        )
        settings = settings or {each: best_settings(each, task, goal, 200) for each in NAMES}
        finishes = race(settings, task, goal, 200)
        yield from rows_of(f"periodic deblurring, {side}²", finishes)
    plot(finishes, goal)


def plot(finishes: dict[Contestant, Finish], goal: float) -> None:
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for contestant, each in finishes.items():
        times = np.linspace(0, np.median(each.times), len(each.scores) + 1)[1:]
        axes.semilogx(times, each.scores, ".-", label=NAMES[contestant])
    axes.axhline(goal, color="grey", linestyle=":", label="0.1 dB below converged")
    axes.set(
        xlabel="seconds",
        ylabel="PSNR (dB)",
        title="Periodic deblurring, 1024²",
        ylim=(goal - 6, goal + 0.5),
    )
    axes.legend(loc="lower left", fontsize="small")
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def deblurring() -> Iterator[Row]:
    for kernel in sorted([random_shake(13, 4), random_shake(23, 3), *shake_kernels()], key=len):
        yield deblurring_row(kernel.astype(np.float32))


def deblurring_row(kernel: NDArray) -> Row:
    truth, image = shaken(mosaic(1023 + len(kernel)), kernel, 2.55)
    unit = image.clip(0.1) / 255  # A zero can turn its result into NaN.
    case, ours = f"`deblur`, 1024², shake {len(kernel)} wide", partial(deblur, image, kernel)
    return against(case, ours, LUCY, lambda: 255 * restoration.richardson_lucy(unit, kernel), truth)


def photon_counts() -> Iterator[Row]:
    for kind in STACKS:
        yield photon_row(kind)


def photon_row(kind: str) -> Row:
    """The peer is timed for 50 steps, and scored at its best stop with mirrored borders."""
    truth, counts, kernel = photon_stack(kind, (48, 192, 192), photons=50, seed=100)
    blur, x = Blur(counts.shape, kernel, boundary="reflect"), np.full_like(counts, counts.mean())
    scores = [0.0]
    while len(scores) < 150 and scores[-1] == max(scores):
        x = x * (blur.H @ (counts / (blur @ x)))
        scores.append(psnr(x, truth, truth.max()))
    ours = partial(deblur, counts, kernel)
    score = psnr(ours(), truth, truth.max())
    lucy = partial(restoration.richardson_lucy, counts, kernel, clip=False)
    own, other = zip(in_turns(ours, lucy, turns=3), (score, max(scores)), strict=True)
    case, peer = f"`deblur`, photons, 48×192×192, {kind}", f"{LUCY}; best at {np.argmax(scores)}"
    return faster(case, own, peer, other)


def camera() -> Iterator[Row]:
    import cv2

    truth, image = camera_shot((3000, 4000))
    part = np.s_[:512, :1024]

    def means(pixels: NDArray, h: float) -> NDArray:
        return cv2.fastNlMeansDenoisingColored(pixels[..., ::-1].copy(), None, h, 1.5 * h)[
            ..., ::-1
        ]

    h = tuned(lambda h: psnr(means(image[part], h), truth[part]), 2, 12)[1]
    case, ours = "`denoise`, 12 megapixels, camera noise", partial(denoise, image, channel_axis=-1)
    yield against(case, ours, "OpenCV's colour NL-means", partial(means, image, h), truth, turns=3)


def choosing() -> Iterator[Row]:
    truth = resize(data.camera().astype(float), (128, 128), anti_aliasing=True)
    tv = Regularizer(Gradient(truth.shape), Huber())
    for name, operator, sigma in (
        ("CT", projections(128, 30), 50),
        ("MRI", fourier_sampling(128), 5),
    ):
        clean = (operator @ truth.ravel()).astype(operator.dtype)
        problem = Problem(operator, noisy(clean.view(np.float32), sigma).view(operator.dtype), tv)
        given = problem.replace(beta=solve(problem).beta)
        whole, one = (seconds(partial(solve, each), 3) for each in (problem, given))
        yield costs(f"choosing β, {name}, 128²", whole - one, "one solve", one)


def own_operator(
    case: str, operator: pylops.LinearOperator, sigma: float, beta: float
) -> Iterator[Row]:
    truth = resize(255 * data.shepp_logan_phantom(), (256, 256), anti_aliasing=True)
    clean = (operator @ truth.ravel()).astype(operator.dtype)
    values = noisy(clean.view(np.float32), sigma).view(operator.dtype)
    norm = float(abs((operator.H @ operator).eigs(1, symmetric=True)[0]) ** 0.5)
    back = operator.H @ values
    start = (back * (np.linalg.norm(back) / np.linalg.norm(operator @ back)) ** 2).astype(
        operator.dtype
    )
    task, pair = (
        Task(truth, operator, values, beta, start, norm),
        [contestants.invgd, contestants.primal_dual],
    )
    converged = scores_until(pair[1], task, np.inf, 1500, tau=100, balance=0.3)[-1]
    goal = converged - 0.1
    settings = {each: best_settings(each, task, goal, 600) for each in pair}
    yield from rows_of(case, race(settings, task, goal, 1500))


def operators() -> Iterator[Row]:
    yield from own_operator("CT, 30 views, 256²", projections(256, 30), sigma=50, beta=150)
    yield from own_operator(
        "MRI, a quarter of k-space, 256²", fourier_sampling(256), sigma=5, beta=2
    )


def scaling() -> Iterator[Row]:
    recipes = {
        "`denoise`": (1024, denoise, lambda side: noisy(mosaic(side), 25)),
        "`denoise`, camera noise": (
            1024,
            partial(denoise, channel_axis=-1),
            lambda side: camera_shot((side, side))[1],
        ),
        '`denoise(method="best")`': (
            512,
            partial(denoise, method="best"),
            lambda side: noisy(mosaic(side), 25),
        ),
        "`deblur`": (1024, partial(deblur, psf=KERNEL), shaken_mosaic),
        '`deblur(method="best")`': (400, partial(deblur, psf=KERNEL, method="best"), shaken_mosaic),
    }
    for name, (side, recipe, make) in recipes.items():
        small, large = make(side), make(round(side * 10**0.5))
        base = seconds(partial(recipe, small), 2)
        taken = in_turns(partial(recipe, large), turns=1).item()
        yield costs(f"{name}, ten times the pixels", taken, f"at {side}²", base)
        peaks = (footprint.peak_of(partial(recipe, each)) for each in (large, small))
        yield footprint.compared("its peak memory", *peaks, f"at {side}²")


def shaken_mosaic(side: int) -> NDArray:
    return shaken(mosaic(side - 1 + len(KERNEL)), KERNEL, 2.55)[1]


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    names = [line.partition(": ")[2] for line in info.splitlines() if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def main() -> None:
    sections = [denoising, camera, deblurring, photon_counts, periodic, operators, choosing, steps]
    sections += [scaling, footprint.memory, footprint.start_up]
    for section in sections:
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            header = ["Case", "Ours", "Beside", "Theirs", "Ratio"]
            publish("speed.md", section.__name__, header, list(section()))
    packages = [
        "numpy",
        "scipy",
        "numba",
        "scikit-image",
        "sporco",
        "pylops",
        "pyproximal",
        "pyamg",
    ]
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    publish(
        "speed.md",
        "machine",
        ["Machine", "Software"],
        [[machine(), f"Python {platform.python_version()}, {versions}"]],
    )


if __name__ == "__main__":
    main()
