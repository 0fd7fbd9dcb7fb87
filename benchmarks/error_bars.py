"""How often the error bars hold the truth, with β and σ left open.

`python benchmarks/error_bars.py`. Other seeds and other problems set the constants.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import real_size
from common import DATA, process_pool, publish, watched
from first_kind import PROBLEMS
from numpy.typing import NDArray

from invgd import Huber, Problem, Quadratic, Regularizer, solve, uncertainty
from invgd.operators import Gradient

PAGE = "uncertainty.md"
PENALTIES = {"Quadratic": Quadratic(), "Huber": Huber()}
LARGE = {name: make for name, make in real_size.SIMULATED.items() if "quadratic" not in name}
LARGE["Blurred volume, 50³"] = lambda: real_size.volume(50)
del LARGE["Blurred volume, 100³"]
if DATA:
    LARGE["Impedance, 550×267"] = real_size.impedance


class Outcome(NamedTuple):
    cover: float
    ratio: float
    products: int
    warned: bool


def scored(problem: Problem, truth: NDArray) -> Outcome:
    bars, warned = watched(lambda: uncertainty(problem, solve(problem)))
    truth, (low, high) = truth.reshape(bars.x.shape), bars.interval(0.9)
    ratio = np.linalg.norm(bars.std) / np.linalg.norm(bars.x - truth)
    return Outcome(np.mean((low <= truth) & (truth <= high)), ratio, bars.products, warned)


def small(case: tuple[str, str, float]) -> Outcome:
    prior, name, level = case
    matrix, truth = PROBLEMS[name](128)
    rng = np.random.default_rng([5, list(PROBLEMS).index(name), round(1000 * level)])
    b = rng.normal(matrix @ truth, level * np.linalg.norm(matrix @ truth) / 128**0.5)
    return scored(Problem(matrix, b, Regularizer(Gradient(128), PENALTIES[prior])), truth)


def large(case: tuple[str, str]) -> Outcome:
    problem, error = LARGE[case[0]]()
    terms = (replace(term, penalty=PENALTIES[case[1]]) for term in problem.regularizer.terms)
    outcome = scored(problem.replace(regularizer=problem.regularizer.of(terms)), error.truth)
    print(*case, outcome, flush=True)
    return outcome


def cells(outcome: Outcome) -> list[Any]:
    return [
        f"{100 * outcome.cover:.0f} %",
        f"{outcome.ratio:.2f}",
        "yes" if outcome.warned else "no",
    ]


def holds(outcome: Outcome) -> tuple[bool, bool]:
    return outcome.cover >= 0.8, 1 / 3 <= outcome.ratio <= 3


def summary(label: str, outcomes: list[Outcome]) -> list[Any]:
    ratios = [pick([each.ratio for each in outcomes]) for pick in (np.median, min, max)]
    covered, within = np.sum(list(map(holds, outcomes)), axis=0)
    return [label, len(outcomes), covered, "{:.2f} ({:.2f} to {:.1f})".format(*ratios), within]


def main() -> None:
    equations = list(itertools.product(PENALTIES, PROBLEMS, (1e-3, 1e-2, 5e-2)))
    sized = list(itertools.product(LARGE, PENALTIES))
    with process_pool() as pool:
        of_small, of_large = list(pool.map(small, equations)), list(pool.map(large, sized))
    half = len(equations) // 2
    groups = {
        "Hansen's, quadratic": of_small[:half],
        "Hansen's, Huber": of_small[half:],
        "Large, quadratic": of_large[::2],
        "Large, Huber": of_large[1::2],
        "All": of_small + of_large,
    }
    header = ["Problems", "Runs", "Cover of 80 % or more", "Ratio: median (range)", "Within 3×"]
    publish(PAGE, "summary", header, list(itertools.starmap(summary, groups.items())))
    figures = ["Cover", "Ratio", "Warned"]
    rows = [[*case, *cells(o), o.products] for case, o in zip(sized, of_large, strict=True)]
    publish(PAGE, "large", ["Problem", "Prior", *figures, "Products"], rows)
    rows = [
        [name, prior, f"{100 * level:g} %", *cells(outcome)]
        for (prior, name, level), outcome in zip(equations, of_small, strict=True)
        if not all(holds(outcome))
    ]
    publish(PAGE, "failures", ["Equation", "Prior", "Noise", *figures], rows)


if __name__ == "__main__":
    main()
