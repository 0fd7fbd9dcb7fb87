"""Plain `solve` beside the tool that is made for each kind of problem, in CPU time on one thread.

`python benchmarks/specialists.py` rewrites the table in docs/speed.md.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import celer
import numpy as np
import pylops
import pyproximal
from common import mosaic, publish
from numpy.typing import NDArray
from scipy.linalg import solveh_banded
from scipy.optimize import isotonic_regression, minimize_scalar, nnls
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits

from invgd import Huber, Problem, Quadratic, Regularizer, psf, solve, solve_each
from invgd._kernels.threads import limited_to
from invgd.operators import Blur, Gradient, Hessian, Radon
from invgd.solvers import GradientDescent

#: The problem's name, the truth, our call, the peer's name and its call.
Race = tuple[str, NDArray, Callable[[], Any], str, Callable[[], Any]]
RNG = np.random.default_rng(77)


def ours(*stated: Any, **options: Any) -> Callable[[], Any]:
    return lambda: solve(Problem(*stated, **options))


def ridge(size: int) -> Regularizer:
    return Regularizer(pylops.Identity(size), Quadratic())


def interior_point(b: NDArray, beta: float, order: int) -> NDArray:
    """On the dual of ½‖x − b‖² + β‖Dx‖₁, which is banded (Kim, Koh, Boyd and Gorinevsky, 2009)."""
    taps, count = np.diff(np.eye(order + 1), order)[:, 0], b.size - order
    bands = np.correlate(taps, taps, "full")[order:, None] * np.ones(count)
    dual, forces, signs = np.zeros(count), np.ones((2, count)), np.array([[1.0], [-1.0]])
    while True:
        x = b - np.convolve(dual, taps)
        jumps, slacks = np.diff(x, order), beta - signs * dual
        if np.sum(beta * np.abs(jumps) - dual * jumps) < 1e-4 * np.sum((x - b) ** 2):
            return x
        aim, system = 0.1 * np.mean(forces * slacks) / slacks, bands.copy()
        system[0] += (ratios := forces / slacks).sum(axis=0)
        move = solveh_banded(system, jumps - aim[0] + aim[1], lower=True, check_finite=False)
        change = aim + ratios * signs * move - forces
        step = 0.99 / max((signs * move / slacks).max(), -(change / forces).min(), 0.99)
        dual, forces = dual + step * move, forces + step * change


def hybrid_lsqr(A: Any, b: NDArray) -> NDArray:
    """With a weighted GCV on each projected problem (Chung, Nagy and O'Leary, 2008)."""
    size, basis, matrix = np.linalg.norm(b), np.empty((200, A.shape[1])), np.zeros((201, 200))
    u, y, weights, changes = b / size, np.zeros(0), [], [1.0, 1.0]
    for k in range(200):
        v = A.rmatvec(u) - (matrix[k, k - 1] * basis[k - 1] if k else 0)
        v -= basis[:k] @ v @ basis[:k]
        basis[k] = v / (alpha := np.linalg.norm(v))
        u = A.matvec(basis[k]) - alpha * u
        matrix[k : k + 2, k] = alpha, np.linalg.norm(u)
        u /= matrix[k + 1, k]
        left, s, right = np.linalg.svd(matrix[: k + 2, : k + 1])
        betas = np.append(s[-1] ** 2 * np.array([1, 1.001]), s[0] ** 2 * np.logspace(-9, 0, 150))
        kept = s**2 / (s**2 + betas[:, None])
        squares, traces = (1 - kept) ** 2 @ left[0, :-1] ** 2 + left[0, -1] ** 2, kept.sum(axis=1)
        # The weight that would make the score level at the least singular value.
        ratio = np.sqrt(squares[1] / squares[0])
        weights.append(min((k + 2) * (ratio - 1) / (ratio * traces[0] - traces[1]), 1))
        best = np.argmin(squares / (k + 2 - np.mean(weights) * traces) ** 2)
        y, last = (kept[best] * left[0, :-1] / s) @ right, np.append(y, 0)
        changes.append(np.linalg.norm(y - last) / np.linalg.norm(y))
        if max(changes[-3:]) < 1e-3:
            break
    return size * y @ basis[: k + 1]


def signals() -> Iterator[Race]:
    for size in 1000, 100_000:
        pieces = 12 + size // 2000
        truth = np.interp(
            np.linspace(0, pieces, size), range(pieces + 1), RNG.normal(size=pieces + 1)
        )
        b, beta = RNG.normal(truth, 0.2), 0.02 * (size / pieces) ** 1.5
        call = ours(None, b, Regularizer(Hessian(size), Huber()), beta=beta)
        yield (
            f"Trend filter, {size:,}",
            truth,
            call,
            "interior point",
            partial(interior_point, b, beta, 2),
        )
    steps = np.repeat(RNG.normal(size=40), size // 40)
    b = RNG.normal(steps, 0.3)
    call = ours(None, b, Regularizer(Gradient(size), Huber()), beta=8)
    yield (
        "Total variation, 100,000",
        steps,
        call,
        "interior point",
        partial(interior_point, b, 8, 1),
    )
    b = RNG.normal(truth := np.linspace(0, 1, size) ** 3, 0.2)
    call = ours(None, b, Regularizer(Gradient(size), pyproximal.Box(0, np.inf)))
    yield (
        "Monotone fit, 100,000",
        truth,
        call,
        "`isotonic_regression`",
        lambda: isotonic_regression(b).x,
    )
    b = RNG.normal(truth := np.sin(100 * np.linspace(0, 1, size) ** 2), 0.3)
    call = ours(None, b, Regularizer(Hessian(size), Quadratic()))
    squares = np.convolve(np.ones(size - 2), [1, 4, 1]), np.convolve(np.ones(size - 2), [-2, -2, 0])
    bands = call().beta * np.array([*squares, np.ones(size)]) + [[1], [0], [0]]
    peer = partial(solveh_banded, bands, b, lower=True)
    yield "Whittaker, 100,000, β chosen", truth, call, "one banded solve, at our β", peer


def matrices() -> Iterator[Race]:
    for size in 100, 500:
        t = np.linspace(0, 1, size)
        A, truth = 1 / (1 + 500 * np.subtract.outer(t, t) ** 2), t * np.sin(12 * t)
        b, peer = (
            RNG.normal(A @ truth, size / 5000),
            RidgeCV(np.logspace(-4, 3, 30), fit_intercept=False),
        )
        yield (
            f"Tikhonov, {size}, β chosen",
            truth,
            ours(A, b, ridge(size)),
            "`RidgeCV`",
            lambda p=peer, A=A, b=b: p.fit(A, b).coef_,
        )
    A, truth = (
        np.asfortranarray(RNG.normal(size=(500, 5000))),
        RNG.normal(size=5000) * (np.arange(5000) < 25),
    )
    b, sparse = RNG.normal(A @ truth, 0.25), Regularizer(pylops.Identity(5000), Huber())
    given, chosen = (
        celer.Lasso(10 / 500, fit_intercept=False),
        celer.LassoCV(eps=3e-3, n_alphas=20, fit_intercept=False),
    )
    yield (
        "Lasso, 500 × 5000",
        truth,
        ours(A, b, sparse, beta=10),
        "celer",
        lambda: given.fit(A, b).coef_,
    )
    yield (
        "The same, β chosen",
        truth,
        ours(A, b, sparse),
        "celer's `LassoCV`",
        lambda: chosen.fit(A, b).coef_,
    )


def decays() -> Iterator[Race]:
    logs = np.linspace(-3, 1, 100)
    A = np.exp(-np.geomspace(1e-3, 30, 200)[:, None] / 10**logs)
    truth = np.exp(-((logs - RNG.normal([-1.8, 0], 0.2, (2000, 2))[..., None]) ** 2) / 0.1).sum(
        axis=1
    )
    data = RNG.normal(truth @ A.T, 0.07)
    problem = Problem(A, data[0], ridge(100), bounds=(0, None))
    U, s, rows = np.linalg.svd(A, full_matrices=False)
    U, small = U[:, :25], s[:25, None] * rows[:25]

    def given() -> NDArray:
        Q, R = np.linalg.qr(np.vstack([A, 0.2 * np.eye(100)]))
        return np.array([nnls(R, c)[0] for c in data @ Q[:200]])

    def by_gcv(b: NDArray) -> NDArray:
        def fit(t: float) -> NDArray:
            return nnls(np.vstack([small, np.exp(t / 2) * np.eye(100)]), np.pad(b @ U, (0, 100)))[0]

        def score(t: float) -> float:
            values = np.linalg.svd(small[:, (x := fit(t)) > 0], compute_uv=False) ** 2
            return np.sum((A @ x - b) ** 2) / (200 - np.sum(values / (values + np.exp(t)))) ** 2

        return fit(minimize_scalar(score, bounds=(-8, 4), options={"xatol": 0.3}).x)

    yield (
        "2000 non-negative decays",
        truth,
        lambda: solve_each(problem.replace(beta=0.04), data),
        "`nnls` in a loop",
        given,
    )
    yield (
        "The same, β chosen",
        truth,
        lambda: solve_each(problem, data),
        "the same, with GCV",
        lambda: list(map(by_gcv, data)),
    )


def pictures() -> Iterator[Race]:
    picture = mosaic(512)
    for name, inner in {
        "CT, 128²": Radon((128, 128), np.arange(90) * 2, dtype=float),
        "blur, 256²": Blur((256, 256), psf.disk(4), boundary="reflect"),
    }.items():
        truth = picture.reshape(inner.dims[0], -1, inner.dims[1], 512 // inner.dims[1]).mean(
            axis=(1, 3)
        )
        A = LinearOperator(inner.shape, inner.matvec, inner.rmatvec, dtype=float)
        b = RNG.normal(clean := A @ truth.ravel(), 0.01 * np.sqrt(np.mean(clean**2)))
        yield (
            f"Matrix-free {name}, β chosen",
            truth,
            ours(A, b, ridge(truth.size)),
            "hybrid LSQR",
            partial(hybrid_lsqr, A, b),
        )
    shake = Blur(picture.shape, psf.motion(15, 30), boundary="reflect")
    for name, A, sigma, beta in ("denoising", None, 25, 22), ("deblurring", shake, 2.5, 0.2):
        b = RNG.normal(picture if A is None else A @ picture, sigma).astype(np.float32)
        sharp, rounded = (Regularizer(Gradient(b.shape), Huber(gamma)) for gamma in (None, 2))
        peer = partial(solve, Problem(A, b, rounded, beta=beta), GradientDescent("lsd"))
        yield (
            f"Total variation, {name}, 512²",
            picture,
            ours(A, b, sharp, beta=beta),
            "our lagged descent, γ = 2",
            peer,
        )


def measured(call: Callable[[], Any], truth: NDArray) -> tuple[float, str]:
    """The median of warm calls, and the relative error. A long first call stands for itself."""
    times: list[float] = []
    while not times or (times[0] < 5 and sum(times[1:]) < 0.5):
        start = time.process_time()
        x = call()
        times.append(time.process_time() - start)
    error = np.linalg.norm(np.ravel(x) - truth.ravel()) / np.linalg.norm(truth)
    seconds = float(np.median(times[1:] or times))
    return seconds, f"{1000 * seconds:,.{int(seconds < 0.01)}f} ms, {error:.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = []
    with threadpool_limits(1), limited_to(1):
        for races in signals, matrices, decays, pictures:
            for name, truth, call, peer_name, peer in races():
                (mine, told), (theirs, beside) = measured(call, truth), measured(peer, truth)
                table.append([name, told, peer_name, beside, f"{mine / theirs:.1f}"])
    publish("speed.md", "specialists", ["Problem", "Ours", "Peer", "Theirs", "Ratio"], table)
