"""Speed beside the peers, in float32. Name sections on the command line to print only those."""

import os
import platform
import sys
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import contestants
import footprint
import matplotlib.pyplot as plt
import numpy as np
import pyamg
import pylops
import scipy.fft
import scipy.sparse
from common import DOCS, mosaic, noisy, psnr, publish, seconds, shake_kernels, shaken, tuned
from contestants import Task
from forward_models import fourier_sampling, projections
from numpy.typing import ArrayLike, NDArray
from race import Contestant, Finish, best_settings, finish, scores_until
from skimage import data, restoration
from skimage.transform import resize

from invgd import Huber, Problem, Regularizer, deblur, denoise, diffuse, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import GradientDescent, estimate_beta

Row = list[str]
KERNEL = shake_kernels()[0].astype(np.float32)
NAMES = {
    contestants.invgd: "invgd",
    contestants.sporco: "SPORCO ADMM",
    contestants.primal_dual: "PyProximal primal-dual",
    contestants.split_bregman: "PyLops split Bregman",
}


def timed(time: float, score: float | None = None) -> str:
    text = f"{1e3 * time:.3g} ms" if time < 0.9995 else f"{time:.3g} s"
    return text if score is None else f"{text}, {score:.2f} dB"


def faster(case: str, ours: tuple[float, ...], peer: str, theirs: tuple[float, ...]) -> Row:
    ratio = theirs[0] / ours[0]
    verdict = f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.1f}× slower"
    return [case, timed(*ours), peer, timed(*theirs), verdict]


def costs(case: str, ours: float, yardstick: str, theirs: float) -> Row:
    return [case, timed(ours), yardstick, timed(theirs), f"costs {ours / theirs:.1f}×"]


def measured(
    call: Callable[[], ArrayLike], truth: NDArray, repeats: int = 5
) -> tuple[float, float]:
    return seconds(call, repeats), psnr(call(), truth)


def denoising() -> Iterator[Row]:
    truth = mosaic(2048)
    image, part = noisy(truth, 25), np.s_[:1024, :1024]
    _, weight = tuned(
        lambda w: psnr(restoration.denoise_tv_chambolle(image[part], w), truth[part]), 10, 40
    )
    ours = measured(lambda: denoise(image), truth, 11)
    theirs = measured(lambda: restoration.denoise_tv_chambolle(image, weight), truth, 3)
    yield faster("`denoise`, 2048²", ours, "`denoise_tv_chambolle`", theirs)

    truth, image = truth[part], image[part].copy()
    ours = measured(lambda: denoise(image, method="nonlocal"), truth)
    theirs = measured(lambda: restoration.denoise_nl_means(image, 5, 6, 15, sigma=25), truth, 3)
    yield faster('`denoise(method="nonlocal")`, 1024²', ours, "`denoise_nl_means`", theirs)

    hybrid = denoise(image, method="hybrid")
    ours = seconds(lambda: denoise(image, method="hybrid")), psnr(hybrid, truth)
    theirs = measured(
        lambda: textbook_hybrid(image, hybrid.stages["diffusion"].iterations), truth, 1
    )
    yield faster('`denoise(method="hybrid")`, 1024²', ours, "PyAMG rebuilt, CG to 1e-6", theirs)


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
        pairs = [(each.seconds, each.scores[-1]) for each in (ours, theirs)]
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
        finishes = {each: finish(each, task, goal, 200, settings[each]) for each in NAMES}
        yield from rows_of(f"periodic deblurring, {side}²", finishes)
    plot(finishes, goal)


def plot(finishes: dict[Contestant, Finish], goal: float) -> None:
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for contestant, each in finishes.items():
        times = np.linspace(0, each.seconds, len(each.scores) + 1)[1:]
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
    truth, image = shaken(mosaic(1023 + len(KERNEL)), KERNEL, 2.55)
    unit = image.clip(0) / 255
    ours = measured(lambda: deblur(image, KERNEL), truth)
    theirs = measured(lambda: 255 * restoration.richardson_lucy(unit, KERNEL), truth, 3)
    yield faster("`deblur`, real borders, 1024²", ours, "`richardson_lucy`, 50 steps", theirs)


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
    finishes = {
        each: finish(each, task, goal, 1500, best_settings(each, task, goal, 600)) for each in pair
    }
    yield from rows_of(case, finishes)


def operators() -> Iterator[Row]:
    yield from own_operator("CT, 30 views, 256²", projections(256, 30), sigma=50, beta=150)
    yield from own_operator(
        "MRI, a quarter of k-space, 256²", fourier_sampling(256), sigma=5, beta=2
    )


def scaling() -> Iterator[Row]:
    def per_megapixel(name: str, side: int) -> float:
        if name == "denoise":
            image = noisy(mosaic(side), 25)
            return seconds(lambda: denoise(image), 3) / (side / 1024) ** 2
        _, image = shaken(mosaic(side - 1 + len(KERNEL)), KERNEL, 2.55)
        return seconds(lambda: deblur(image, KERNEL), 3) / (side / 1024) ** 2

    for name in ("denoise", "deblur"):
        base = per_megapixel(name, 1024)
        for side in (1021, 4096):
            yield costs(
                f"`{name}`, {side}², per 1024² pixels", per_megapixel(name, side), "at 1024²", base
            )


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    names = [line.partition(": ")[2] for line in info.splitlines() if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def main() -> None:
    sections = [
        denoising,
        deblurring,
        periodic,
        operators,
        steps,
        scaling,
        footprint.memory,
        footprint.start_up,
    ]
    if chosen := [section for section in sections if section.__name__ in sys.argv[1:]]:
        for section in chosen:
            for row in section():
                print(*row, sep=" | ", flush=True)
        return
    rows = [row for section in sections for row in section()]
    publish("speed.md", "speed", ["Case", "Ours", "Beside", "Theirs", "Ratio"], rows)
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
