"""Replay the paper's experiments: print its numbers beside ours, and save `paper_*.png`.

Huang and Ascher, "Faster gradient descent and the efficient recovery of images", arXiv:1308.2464.
Everything is in the paper's units: grey levels from 0 to 255, and a pixel spacing of 1/n.
"""

import os
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import showcase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray
from showcase import SIDE
from skimage import color, data, io, transform

from invgd import Huber, Problem, Regularizer, Result, Tukey, diffuse, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import IRLS, GradientDescent, NonlinearCG, estimate_beta

Row = dict[str, object]

GRADIENT = Gradient((SIDE, SIDE), spacing=1 / SIDE)
HUBER, TUKEY = Regularizer(GRADIENT, Huber()), Regularizer(GRADIENT, Tukey())
SOLVERS = {rule.upper(): GradientDescent(rule) for rule in ("sd", "lsd", "hlsd")}
SOLVERS["CG"] = NonlinearCG()

# scikit-image's pictures, for those of the paper that INVGD_DATA/images does not hold.
STAND_INS = {
    "Lena": "astronaut",
    "Cameraman": "camera",
    "Boat": "coffee",
    "House": "rocket",
    "Hill": "chelsea",
    "Satellite": "hubble_deep_field",
    "Toy": "coins",
    "Peppers": "astronaut",
}

psnr = partial(showcase.psnr, peak=255)


class Case(NamedTuple):
    """One of the paper's experiments with blur."""

    image: str
    blur: str
    kernel: NDArray
    noise: float
    beta: float
    steps: tuple[int, int]  # The paper's: by SD and by LSD, or to denoise and to deblur.


DEBLURRING = [
    Case("Boat", "motion(15, 30)", psf.motion(15, 30), 1, 1e-3, (25, 23)),
    Case("Boat", "motion(15, 30)", psf.motion(15, 30), 1, 1e-4, (113, 33)),
    Case("Boat", "motion(15, 30)", psf.motion(15, 30), 1, 1e-5, (335, 38)),
    Case("House", "log(512, 0.5)", psf.log(512, 0.5), 1, 1e-4, (114, 31)),
    Case("Hill", "disk(5)", psf.disk(5), 1, 1e-4, (99, 26)),
    Case("Satellite", "unsharp(0.2)", psf.unsharp(0.2), 1, 1e-4, (17, 15)),
]
SPLITTING = [
    Case("Toy", "gaussian(512, 1.5)", psf.gaussian(512, 1.5), 5, 5e-4, (9, 22)),
    Case("Peppers", "laplacian(0.2)", psf.laplacian(0.2), 10, 1e-3, (10, 25)),
]


def load(name: str) -> tuple[str, NDArray]:
    """One of the paper's images or its stand-in, and a label that says which."""
    folder = os.environ.get("INVGD_DATA")
    if folder and (path := Path(folder, "images", f"{name.lower()}.png")).exists():
        image = io.imread(path).astype(float)
    else:
        image = getattr(data, STAND_INS[name])()
        image = 255 * color.rgb2gray(image) if image.ndim == 3 else image.astype(float)
        name = f"{STAND_INS[name]} for {name}"
    side = min(image.shape)
    return name, transform.resize_local_mean(image[:side, :side], (SIDE, SIDE))


def noisy(image: NDArray, noise: float) -> NDArray:
    return np.random.default_rng(0).normal(image, noise)


def exactly(steps: int, rule: str = "sd") -> GradientDescent:
    return GradientDescent(rule, tol=0, max_iter=steps)


def draw(name: str, panels: Mapping[str, ArrayLike]) -> None:
    # A kernel that sums to zero loses the mean, so such pictures get a range of their own.
    limits = {title: (0, 255) for title, x in panels.items() if np.mean(x) > 5}
    showcase.draw(f"paper_{name}", panels, limits)


def denoising(
    image: str, noise: float, steps: int, reported: Sequence[float], long_run: int | None = None
) -> list[Row]:
    """Diffuse briefly, then go on by the hybrid scheme, by Tukey's sharpening, or by diffusion.

    `reported` holds the paper's β, and then its misfit after each stage.
    """
    label, truth = load(image)
    b = noisy(truth, noise)
    rough = diffuse(b, HUBER, exactly(steps)).x
    beta = estimate_beta(rough, b, HUBER)
    irls = IRLS(tol=0, max_iter=3, preconditioner="amg", inner_tol=1e-3)
    stages = {
        f"{steps} SD": rough,
        f"{steps} SD + 3 IRLS": solve(Problem(None, b, HUBER, beta=beta), irls, x0=rough).x,
        f"{steps} SD + 10 Tukey": diffuse(rough, TUKEY, exactly(10)).x,
    }
    if long_run:
        stages[f"{long_run} SD"] = diffuse(b, HUBER, exactly(long_run)).x
    draw(image.lower(), {label: truth, f"Noise of {noise}": b, **stages})

    measured = [("β from the formula", f"{beta:.3f}", "")]
    for stage, x in stages.items():
        misfit = np.sqrt(np.mean((x - b) ** 2))
        measured.append((f"misfit after {stage}", f"{misfit:.2f}", f"{psnr(x, truth):.1f}"))
    return [
        {"Image": label, "Quantity": quantity, "Paper": theirs, "Ours": ours, "PSNR": decibels}
        for theirs, (quantity, ours, decibels) in zip(reported, measured, strict=True)
    ]


def preconditioning(image: str, noise: float, steps: int) -> list[Row]:
    """The hybrid scheme's three IRLS iterations, with each preconditioner for their CG."""
    b = noisy(load(image)[1], noise)
    rough = diffuse(b, HUBER, exactly(steps)).x
    problem, rows = Problem(None, b, HUBER, beta=estimate_beta(rough, b, HUBER)), []
    for name, kind in {"None": None, "Jacobi": "jacobi", "Multigrid": "amg"}.items():
        solve(problem, IRLS(tol=0, max_iter=1, preconditioner=kind), x0=rough)  # It compiles.
        start = time.perf_counter()
        irls = IRLS(tol=0, max_iter=3, preconditioner=kind, inner_tol=1e-3)
        counts = solve(problem, irls, x0=rough).history["inner_iterations"]
        rows.append(
            {"Preconditioner": name, "CG steps": " + ".join(f"{n:.0f}" for n in counts)}
            | {"Seconds": f"{time.perf_counter() - start:.2f}"}
        )
    return rows


def stopping(image: str, noise: float, rule: str, tol: float, paper: object) -> Row:
    """How long the diffusion runs before its relative change falls below `tol`."""
    label, truth = load(image)
    result = diffuse(noisy(truth, noise), HUBER, GradientDescent(rule, tol=tol, max_iter=50_000))
    return {
        "Image": label,
        "Rule": rule.upper(),
        "Tolerance": f"{tol:.0e}",
        "Paper's steps": paper,
        "Our steps": result.iterations,
        "PSNR": f"{psnr(result, truth):.1f}",
    }


def blurred(case: Case) -> tuple[str, NDArray, Blur, NDArray]:
    label, truth = load(case.image)
    A = Blur(truth.shape, case.kernel)
    return label, truth, A, noisy(A @ truth, case.noise)


def score(case: Case, x: ArrayLike, truth: NDArray) -> str:
    """The PSNR, after putting the mean back if the kernel destroys it."""
    lost = truth.mean() - np.mean(x) if np.isclose(case.kernel.sum(), 0) else 0
    return f"{psnr(np.asarray(x) + lost, truth):.1f}"


def deblurring() -> list[Row]:
    """Each case by each solver, from the data until the relative change is below 1e-4."""
    rows: list[Row] = []
    panels: dict[str, dict[str, ArrayLike]] = {}
    boat: dict[float, dict[str, Result]] = {}
    for case in DEBLURRING:
        label, truth, A, b = blurred(case)
        problem = Problem(A, b, HUBER, beta=case.beta)
        results = {name: solve(problem, solver, x0=b) for name, solver in SOLVERS.items()}
        rows.append(
            {"Image": label, "Blur": case.blur, "β": f"{case.beta:.0e}"}
            | {"Paper: SD / LSD": "{} / {}".format(*case.steps)}
            | {name: f"{r.iterations} ({score(case, r, truth)})" for name, r in results.items()}
            | {"Data's PSNR": score(case, b, truth)}
        )
        figure = panels.setdefault(case.image.lower(), {label: truth, case.blur: b})
        figure[f"LSD, β = {case.beta:.0e}"] = results["LSD"]
        if case.image == "Boat":
            boat[case.beta] = results
    for name, figure in panels.items():
        draw(name, figure)
    plot_steps({beta: boat[beta] for beta in (1e-3, 1e-4)})
    return rows


def plot_steps(runs: Mapping[float, Mapping[str, Result]]) -> None:
    figure = Figure((7.8, 4.6), layout="constrained")
    for column, (beta, results) in zip(figure.subplots(2, 2).T, runs.items(), strict=True):
        for axes, rule in zip(column, ("SD", "LSD"), strict=True):
            axes.semilogy(results[rule].history["step"], ".-", linewidth=0.6, markersize=3)
            axes.set(title=f"{rule}, β = {beta:.0e}", xlabel="iteration", ylabel="step size")
    figure.savefig("paper_steps.png", dpi=100)


def splitting(case: Case) -> Row:
    """Denoise, deblur and sharpen with the paper's step counts, beside deblurring at once."""
    label, truth, A, b = blurred(case)
    denoise, deblur = (exactly(steps, "lsd") for steps in case.steps)
    denoised = diffuse(b, HUBER, denoise).x
    deblurred = solve(Problem(A, denoised, HUBER, beta=case.beta), deblur, x0=denoised).x
    stages = {
        "Direct": solve(Problem(A, b, HUBER, beta=case.beta), deblur, x0=b).x,
        "Pre-denoised": denoised,
        "Deblurred": deblurred,
        "Sharpened": diffuse(deblurred, TUKEY, exactly(10)).x,
    }
    draw(case.image.lower(), {label: truth, f"{case.blur}, noise of {case.noise}": b, **stages})
    scores = {stage: score(case, x, truth) for stage, x in {"Data": b, **stages}.items()}
    return {
        "Image": label,
        "Blur": case.blur,
        "Steps": "{} + {} + 10".format(*case.steps),
        **scores,
    }


def replay() -> dict[str, list[Row]]:
    """Run every experiment, save its pictures and return its table."""
    lena = denoising("Lena", 10, 17, [0.083, 9.74, 11.93, 10.39, 11.17], long_run=309)
    cameraman = denoising("Cameraman", 20, 21, [0.15, 18.93, 22.67, 19.66])
    stops = [
        ("Lena", 10, "sd", 1e-3, "–"),
        ("Lena", 10, "sd", 1e-4, 17),
        ("Cameraman", 20, "sd", 1e-3, "–"),
        ("Cameraman", 20, "lsd", 1e-3, "–"),
        ("Cameraman", 20, "sd", 1e-4, 21),
        ("Cameraman", 20, "lsd", 1e-4, "–"),
        ("Cameraman", 20, "sd", 1e-5, "382*"),
        ("Cameraman", 20, "lsd", 1e-5, "117*"),
    ]
    return {
        "denoising": lena + cameraman,
        "multigrid": preconditioning("Cameraman", 20, 21),
        "stopping": [stopping(*stop) for stop in stops],
        "deblurring": deblurring(),
        "splitting": [splitting(case) for case in SPLITTING],
    }


if __name__ == "__main__":
    for title, table in replay().items():
        print(f"\n{title.capitalize()}")
        lines = [list(table[0]), *([str(cell) for cell in row.values()] for row in table)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print(*map(str.ljust, line, widths), sep="  ")
    print('\n"A for B" is a picture from scikit-image that stands in for the paper\'s B.')
    print("* The paper gives these counts for a strict tolerance that it does not name.")
