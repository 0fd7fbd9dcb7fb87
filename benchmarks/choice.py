"""The automatic β on laboratory problems and on flawed data, beside the best β.

`python benchmarks/choice.py`. The seeds here set no constant.
"""

import itertools

import numpy as np
from common import process_pool, publish, watched
from laboratories import CASES

from invgd import Result, solve

SEEDS = range(200, 212)
POOR, REACH = 2, 24  # The best β is sought down to this many octaves below ours.


def judged(case: tuple[str, int]) -> tuple[float, bool]:
    """Our error over the least that any β gives, and whether there was a warning."""
    problem, truth = CASES[case[0]](np.random.default_rng(case[1]))

    def error(result: Result) -> float:
        return float(np.linalg.norm((result.x["x"] if problem.unknowns else result.x) - truth))

    ours, warned = watched(lambda: solve(problem))
    errors, x, path = [error(ours)], None, ours.path
    # A robust threshold is kept, so that β alone differs.
    fixed = problem.replace(sigma=ours.sigma) if problem.sets.whole.is_robust else problem
    beta = path.beta[np.sum(path.misfit < 0.9 * path.misfit[-1]) - 1]
    while beta > path.chosen / 2**REACH and not (
        beta < path.chosen and errors[-1] > 3 * min(errors)
    ):
        trial = fixed.replace(beta=beta)
        found = watched(lambda trial=trial, x=x: solve(trial, x0=x, callback=_is_long))[0]
        errors.append(error(found))
        x, beta = found.x, beta / (2 if errors[-1] < 2 * errors[0] else 4)
        if beta < path.chosen and len(errors) > 4 and np.ptp(errors[-4:]) < 0.01 * errors[-1]:
            break
    return errors[0] / min(errors), warned


def _is_long(so_far: Result) -> bool:
    return so_far.iterations >= 1000


def row(label: str, outcomes: np.ndarray) -> list[object]:
    ratios, warned = outcomes.reshape(-1, 2).T
    is_poor, warned = ratios > POOR, warned > 0
    counts = is_poor.sum(), (is_poor & ~warned).sum(), (~is_poor & warned).sum()
    return [label, len(ratios), f"{np.median(ratios):.2f}", f"{ratios.max():.1f}", *counts]


if __name__ == "__main__":
    with process_pool() as pool:
        found = list(pool.map(judged, itertools.product(CASES, SEEDS)))
    outcomes = np.reshape(found, (len(CASES), len(SEEDS), 2))
    header = ["Problem", "Runs", "Median", "Worst", "Poor", "Poor in silence", "Good but warned"]
    publish("solve.md", "choice", header, [*map(row, CASES, outcomes), row("All", outcomes)])
