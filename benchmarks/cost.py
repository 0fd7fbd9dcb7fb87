"""What `solve` costs with nothing given, beside a peer that is given our β and then tuned.

`python benchmarks/cost.py [SECTION ...]`.
"""

import contextlib
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
import real_size
from common import DATA, publish, watched
from numpy.typing import NDArray
from pylops.optimization.basic import cgls
from pylops.optimization.sparsity import fista
from pyproximal.optimization.primaldual import PrimalDual

from invgd import Problem, Quadratic, Result, solve
from invgd.operators import NonlinearOperator
from invgd.solvers import AugmentedLagrangian

PAGE = "solve.md"
MOST_STEPS, AS_GOOD = 600, 1.02
Peer = Callable[[int, Callable[[NDArray], None]], object]  # From the most steps and a callback.


class Dual(pyproximal.ProxOperator):
    """A term given by the proximal step of its conjugate, which is all that the peer uses."""

    def __init__(self, step: Callable[[NDArray, float], NDArray]) -> None:
        super().__init__()
        self.proxdual = step

    def __call__(self, x: NDArray) -> float:
        return 0.0


def norm_of(operator: Any, x: NDArray) -> float:
    v = np.random.default_rng(0).normal(size=x.size).astype(x.dtype)
    for _ in range(12):
        v = operator.rmatvec(operator.matvec(v / np.linalg.norm(v)))
    return 1.05 * float(np.linalg.norm(v)) ** 0.5


def loss_step(problem: Problem, y: NDArray, step: float) -> NDArray:
    b = problem.data
    if problem.loss == "poisson":
        return (1 + y - np.sqrt((y - 1) ** 2 + 4 * step * b)) / 2
    if problem.loss is None:
        return (y - step * b) / (1 + step)
    return ((y - step * b) / (1 + step * problem.sets.whole.penalty().gamma)).clip(-1, 1)


def primal_dual(problem: Problem, ours: Result, x0: NDArray) -> Iterator[Peer]:
    """Chambolle and Pock's method, for five ratios of its two steps round a good guess."""
    (term,), count = problem.regularizer.terms, problem.data.size
    size = norm_of(problem.operator, x0)
    gain = size / norm_of(term.operator, x0)
    both = pylops.VStack([problem.operator, gain * term.operator], dtype=x0.dtype)
    centre = 0 if term.reference is None else gain * term.operator.matvec(term.reference)

    def dual_step(y: NDArray, step: float) -> NDArray:
        slopes = y[count:] - step * centre
        excess = np.maximum(term.magnitudes(slopes) * gain / ours.beta, 1)
        slopes = slopes.reshape(term.operator.dimsd) / excess.reshape(term.weights_shape)
        return np.concatenate([loss_step(problem, y[:count], step), slopes.ravel()])

    bounds = pyproximal.Box(*problem.bounds) if problem.bounds else Dual(lambda y, _: 0 * y)
    usual = np.std(ours.x) / (ours.beta / gain + 0.1 * ours.history["misfit"][-1])
    for ratio in float(usual) * 3.0 ** np.array([0, -1, 1, -2, -3]):
        steps = {"tau": ratio / (1.42 * size), "mu": 1 / (ratio * 1.42 * size)}
        yield lambda most, callback, steps=steps: PrimalDual(
            bounds, Dual(dual_step), both, x0.copy(), niter=most, callback=callback, **steps
        )


def peers(problem: Problem, ours: Result) -> tuple[str, Iterator[Peer] | list[Peer]]:
    """All start where we do."""
    x0 = solve(problem.replace(beta=1), AugmentedLagrangian(tol=0, max_iter=0)).x.ravel()
    operator, b = problem.operator, problem.data
    if isinstance(problem.regularizer.terms[0].penalty, Quadratic):
        rows = [
            float(ours.beta * term.scale) ** 0.5 * term.operator
            for term in problem.regularizer.terms
        ]
        both = pylops.VStack([operator, *rows])
        target = np.pad(b, (0, both.shape[0] - b.size))
        return "CGLS", [lambda most, tell: cgls(both, target, x0, most, tol=0, callback=tell)]
    if not isinstance(problem.regularizer.terms[0].operator, pylops.Identity):
        return "primal–dual", primal_dual(problem, ours, x0)
    fixed = {"alpha": 1 / norm_of(operator, x0) ** 2, "tol": 0}
    return "FISTA", [  # PyLops halves its weight. A larger β than ours may get there sooner.
        lambda most, tell, eps=2 * factor * ours.beta: fista(
            operator, b, niter=most, eps=eps, callback=tell, **fixed
        )
        for factor in (8, 2, 1)
    ]


def race(peer: Peer, error: Callable[[NDArray], float], goal: float, most: int) -> Any:
    """Its steps and seconds to the goal, without the time of the checks; `None` if it fails."""
    times, last = [], time.perf_counter()

    def check(x: NDArray) -> None:
        nonlocal last
        times.append(time.perf_counter() - last)
        if error(x) <= goal:
            raise StopIteration
        last = time.perf_counter()

    with contextlib.suppress(StopIteration):
        peer(most, check)
        return None
    return len(times), sum(times)


def row(name: str, problem: Problem, error: Callable[[NDArray], float]) -> list[object]:
    solve(problem.replace(beta=1), AugmentedLagrangian(tol=0, max_iter=2))  # It compiles.
    start = time.perf_counter()
    ours, warned = watched(lambda: solve(problem))
    seconds, off = time.perf_counter() - start, error(ours.x)
    cells = [name, f"{off:.3g}", ours.products, f"{seconds:.1f}", "yes" if warned else "no"]
    if isinstance(problem.operator, NonlinearOperator):
        return [*cells, "", "", ""]
    problem = (
        problem.replace(sigma=ours.sigma) if problem.sets.whole.is_robust else problem
    )  # Its threshold.
    (label, settings), best = peers(problem, ours), None
    most = MOST_STEPS if ours.x.size < 500_000 else MOST_STEPS // 4
    for peer in settings:
        best = race(peer, error, AS_GOOD * off, best[0] if best else most) or best
    found = (2 * best[0], f"{best[1]:.1f}") if best else (f"over {2 * most}", "")
    print(*cells, label, *found, flush=True)
    return [*cells, label, *found]


def products() -> None:
    cases = real_size.SIMULATED | (real_size.RECORDED if DATA else {})
    header = ["Problem", "Error", "Products", "Seconds", "Warned", "Peer", "Products", "Seconds"]
    publish(PAGE, "products", header, [row(name, *make()) for name, make in cases.items()])


def memory() -> None:
    rows = []
    for side in 56, 120:
        problem, _ = real_size.volume(side)
        solve(problem.replace(beta=1), AugmentedLagrangian(tol=0, max_iter=2))
        tracemalloc.start()
        x = solve(problem).x
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        copies = peak / (x.nbytes + problem.data.nbytes)
        rows.append([f"{side}³", f"{peak / 2**20:.0f} MB", f"{copies:.0f}"])
    publish(PAGE, "memory", ["Blurred volume", "Peak", "Copies of the model and data"], rows)


SECTIONS = {section.__name__: section for section in (products, memory)}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
