"""Several weights beside the best on a grid; and the speed of `Radon` and `Distributed`.

`python benchmarks/stating.py [SECTION ...]`. Other problems set the constants.
"""

import itertools
import sys
import time
import tracemalloc
from typing import Any

import numpy as np
import pylops
from common import process_pool, publish, seconds, watched
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data, transform

from invgd import Huber, Problem, Quadratic, Regularizer, psf, solve
from invgd.operators import Blur, Distributed, Gradient, Hessian, Radon

PAGE = "stating.md"
Case = tuple[Problem, Any]


def sparse(dims: Any) -> Regularizer:
    return Regularizer(pylops.Identity(dims), Huber())


def lines_on_a_background() -> Case:
    rng, s = np.random.default_rng(3), np.linspace(0, 1, 1200)
    lines, ground = (
        rng.gamma(2, size=s.size) * (rng.random(s.size) < 0.02),
        4 / (1 + 9 * (s - 0.4) ** 2),
    )
    shape = Blur(s.size, np.hanning(11), boundary="zero")
    priors = {"lines": sparse(s.size), "ground": Regularizer(Hessian(s.size), Quadratic())}
    b = rng.normal(shape @ lines + ground, 0.1)
    problem = Problem({"lines": shape, "ground": None}, b, priors, bounds={"lines": (0, None)})
    return problem, {"lines": lines, "ground": ground}


def stars_on_a_nebula() -> Case:
    rng, dims = np.random.default_rng(3), (64, 64)
    stars = rng.exponential(300, dims) * (rng.random(dims) < 0.01)
    nebula = 50 + 300 * ndimage.gaussian_filter(rng.normal(size=dims), 8)
    seeing = Blur(dims, psf.gaussian(9, 1.2))
    priors = {"stars": sparse(dims), "nebula": Regularizer(Hessian(dims), Quadratic())}
    b = rng.normal(seeing @ stars + nebula, 2)
    problem = Problem({"stars": seeing, "nebula": None}, b, priors, bounds={"stars": (0, None)})
    return problem, {"stars": stars, "nebula": nebula}


def observed(operator: Any, truth: NDArray, sigma: float, priors: list[Regularizer]) -> Case:
    b = np.random.default_rng(3).normal(operator @ truth, sigma)
    return Problem(operator, b, priors, beta=["auto"] * len(priors)), truth


def edges_and_shading() -> Case:
    truth = transform.resize(data.coins(), (96, 96))
    priors = [Regularizer(D(truth.shape), Huber()) for D in (Gradient, Hessian)]
    return observed(Blur(truth.shape, psf.disk(2)), truth, 0.02, priors)


def layers() -> Case:
    truth = np.repeat(np.random.default_rng(3).normal(size=16), 4)[:, None] * np.linspace(1, 2, 64)
    priors = [Regularizer(Gradient(truth.shape, axes=axis), Huber()) for axis in (0, 1)]
    return observed(Blur(truth.shape, psf.gaussian(7, 1)), truth, 0.3, priors)


def few_views() -> Case:
    truth = transform.resize(data.shepp_logan_phantom(), (64, 64))
    priors = [Regularizer(D(truth.shape), Huber()) for D in (Gradient, Hessian, pylops.Identity)]
    return observed(Radon(truth.shape, np.arange(20) * 9), truth, 0.2, priors)


CASES = {
    "Lines on a background, 1200": lines_on_a_background,
    "Stars on a nebula, 64²": stars_on_a_nebula,
    "Deblurring, gradient and Hessian": edges_and_shading,
    "Layers, a weight for each axis": layers,
    "CT, three priors": few_views,
}


def error(x: Any, truth: Any) -> float:
    """The relative error; with several unknowns, the norm of theirs."""
    if isinstance(truth, dict):
        return float(np.linalg.norm([error(x[name], truth[name]) for name in truth]))
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def weights_row(name: str) -> list[Any]:
    problem, truth = CASES[name]()

    def solved(betas: Any) -> Any:
        return watched(lambda: solve(problem.with_betas(betas)))[0]

    ours = solved(problem.betas)
    betas = np.array(list(ours.beta.values()) if problem.unknowns else ours.beta)
    reach = range(-2, 3) if betas.size == 2 else range(-1, 2)
    grid = [betas * 4.0 ** np.array(k) for k in itertools.product(reach, repeat=betas.size)]
    best, off = min(error(solved(each).x, truth) for each in grid), error(ours.x, truth)
    one = solved(["auto", *betas[1:]])
    print(name, off, best, ours.products, one.products, flush=True)
    return [name, f"{off:.3f}", f"{off / best:.2f}", ours.products, one.products]


def weights() -> None:
    with process_pool() as pool:
        rows = list(pool.map(weights_row, CASES))
    header = ["Problem", "Error", "Over the grid's best", "Products", "With one weight to choose"]
    publish(PAGE, "weights", header, rows)


def radon_row() -> list[str]:
    image, degrees = transform.resize(data.shepp_logan_phantom(), (512, 512)), np.arange(180.0)
    A, theirs = Radon(image.shape, degrees), transform.radon(image, degrees).T
    ours, peer = seconds(lambda: A @ image), seconds(lambda: transform.radon(image, degrees), 3)
    tracemalloc.start()
    apart = np.linalg.norm(A @ image - theirs) / np.linalg.norm(theirs)
    images = tracemalloc.get_traced_memory()[1] / image.nbytes
    tracemalloc.stop()
    remark = f"{100 * apart:.2f} % apart; memory for {images:.1f} images"
    case = "`Radon`, 512², 180 views, beside scikit-image"
    return [case, f"{ours:.3f} s", f"{peer:.2f} s", f"{peer / ours:.0f}×", remark]


def cluster_row() -> list[str]:
    from dask.distributed import Client

    def slow(matrix: NDArray) -> pylops.LinearOperator:
        pair = (lambda v, M=M: (time.sleep(0.1), M @ v)[1] for M in (matrix, matrix.T))
        return pylops.FunctionOperator(*pair, *matrix.shape)

    rng, outcomes = np.random.default_rng(0), []
    blocks, b = rng.normal(size=(4, 300, 500)), rng.normal(size=1200)
    for workers in (2, 1):
        with Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client:
            A = Distributed(list(map(slow, blocks)), client)
            problem = Problem(A, b, Regularizer(Gradient(500), Quadratic()), beta=1e3)
            solve(problem.replace(operator=np.vstack(blocks)))  # It compiles.
            start = time.perf_counter()
            outcomes.append((solve(problem).x, time.perf_counter() - start))
    (x, two), (same, one) = outcomes
    case = "`solve`, four blocks of 0.1 s on two workers, beside one"
    return [
        case,
        f"{two:.1f} s",
        f"{one:.1f} s",
        f"{one / two:.1f}×",
        f"{np.abs(x - same).max():g} apart",
    ]


def speed() -> None:
    publish(
        PAGE, "speed", ["Case", "Time", "Beside", "Ratio", "Results"], [radon_row(), cluster_row()]
    )


SECTIONS = {section.__name__: section for section in (weights, speed)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
