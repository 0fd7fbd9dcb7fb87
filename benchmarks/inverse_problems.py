"""`solve` on problems that are not images, with nothing tuned.

`python benchmarks/inverse_problems.py [SECTION ...]`. The seeds here set no constant.
"""

import itertools
import sys
import time

import convex
import numpy as np
import pylops
from common import process_pool, publish, watched
from first_kind import PROBLEMS
from tutorials import TUTORIALS

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient
from invgd.solvers import AugmentedLagrangian, beta_path

PAGE = "solve.md"
SIZE, LEVELS, SEEDS = 128, (1e-3, 1e-2, 5e-2), range(3)
PRIORS = {
    "Quadratic, on x": Regularizer(pylops.Identity(SIZE), Quadratic()),
    "Quadratic, on the gradient": Regularizer(Gradient(SIZE), Quadratic()),
    "`Huber()`, on the gradient": Regularizer(Gradient(SIZE), Huber()),
}


def relative(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def first_kind_case(case: tuple[str, str, float, int]) -> list[tuple[float, bool]]:
    """With σ and without: the error over the best β's, and whether there was a warning."""
    prior, name, level, seed = case
    matrix, truth = PROBLEMS[name](SIZE)
    sigma = level * np.linalg.norm(matrix @ truth) / SIZE**0.5
    rng = np.random.default_rng([seed, list(PROBLEMS).index(name), LEVELS.index(level)])
    problem = Problem(matrix, rng.normal(matrix @ truth, sigma), PRIORS[prior])
    runs = [
        watched(lambda given=given: solve(problem.replace(sigma=given))) for given in (sigma, None)
    ]
    factors = 2.0 ** np.arange(-10, 9, 2 if "Huber" in prior else 0.5)
    others = watched(lambda: beta_path(problem, runs[0][0].beta * factors))[0].results
    best = min(relative(result.x, truth) for result in (*others, runs[0][0], runs[1][0]))
    return [(relative(result.x, truth) / best, warned) for result, warned in runs]


def first_kind() -> None:
    def row(label: str, sigma: str, outcomes: np.ndarray) -> list[str]:
        ratios, warned = outcomes.reshape(-1, 2).T
        figures = (f"{value:.2f}" for value in np.percentile(ratios, (50, 90, 100)))
        return [
            label,
            sigma,
            str(len(ratios)),
            *figures,
            str((ratios > 10).sum()),
            f"{warned.sum():.0f}",
        ]

    cases = list(itertools.product(PRIORS, PROBLEMS, LEVELS, SEEDS))
    with process_pool() as pool:
        outcomes = np.reshape(list(pool.map(first_kind_case, cases)), (len(PRIORS), -1, 2, 2))
    rows = [
        row(prior, sigma, outcomes[number, :, column])
        for number, prior in enumerate(PRIORS)
        for column, sigma in enumerate(("given", "unknown"))
    ]
    header = ["Prior", "σ", "Runs", "Median", "90th percentile", "Worst", "Over 10", "Warned"]
    publish(PAGE, "first_kind", header, [*rows, row("All", "", outcomes)])


def minimiser_case(case: tuple[int, bool]) -> tuple[bool, float]:
    seed, may_factorise = case
    problem = convex.problem_of(convex.drawn(seed))
    solver = None if may_factorise else AugmentedLagrangian(preconditioner=None)
    result = watched(lambda: solve(problem, solver))[0]
    distance = convex.distance_from_minimiser(problem, result.x) if result.converged else None
    return result.converged, np.nan if distance is None else distance


def minimisers() -> None:
    rows = []
    for label, count, may_factorise in (
        ("The default", 600, True),
        ("With no factorisation or preconditioner", 100, False),
    ):
        with process_pool() as pool:
            cases = [(1000 + seed, may_factorise) for seed in range(count)]
            converged, distances = np.transpose(list(pool.map(minimiser_case, cases, chunksize=5)))
        confirmed = distances[~np.isnan(distances)]
        figures = [f"{100 * converged.mean():.1f} %", len(confirmed), (confirmed > 0.01).sum()]
        rows.append([label, count, *figures, f"{100 * confirmed.max():.2g} %"])
    header = ["Solver", "Problems", "Converged", "Of those, checked", "Over 1 % off", "Furthest"]
    publish(PAGE, "minimisers", header, rows)


def sparse() -> None:
    rows, sparsity = [], Regularizer(pylops.Identity(100), Huber())
    for sigma in 0, 1e-6, 1e-4, 1e-3:
        errors = []
        for seed in range(10):
            rng = np.random.default_rng([seed, 1])
            matrix, truth = rng.normal(size=(40, 100)) / 40**0.5, np.zeros(100)
            truth[rng.permutation(100)[:8]] = rng.normal(size=8)
            problem = Problem(matrix, rng.normal(matrix @ truth, sigma), sparsity)
            errors.append(
                [relative(solve(problem.replace(sigma=s)).x, truth) for s in (sigma, None)]
            )
        rows.append(
            [
                f"{sigma:g}",
                *(f"{min(each):.4f} to {max(each):.4f}" for each in np.transpose(errors)),
            ]
        )
    publish(PAGE, "sparse", ["σ", "Error, σ given", "Error, σ unknown"], rows)


def tutorial_row(name: str) -> list[str]:
    tutorial, start = TUTORIALS[name](), time.perf_counter()
    theirs, middle = tutorial.by_hand(), time.perf_counter()
    result, warned = watched(lambda: solve(tutorial.problem))
    seconds = middle - start, time.perf_counter() - middle
    figures = (
        f"{tutorial.error(x):.4f} in {s:.1f} s"
        for x, s in zip((theirs, result.x), seconds, strict=True)
    )
    return [name, *figures, "yes" if result.converged else "no", "yes" if warned else "no"]


def tutorials() -> None:
    header = ["Problem", "By hand", "Ours", "Converged", "Warned"]
    publish(PAGE, "tutorials", header, list(map(tutorial_row, TUTORIALS)))


SECTIONS = {section.__name__: section for section in (first_kind, minimisers, sparse, tutorials)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
