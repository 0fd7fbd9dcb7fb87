"""Random convex problems, and their minimisers by dense linear algebra. The tests use them too."""

from typing import NamedTuple

import numpy as np
import pylops
import scipy.linalg
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from invgd import Huber, Problem, Quadratic, Regularizer
from invgd.operators import Gradient


class Recipe(NamedTuple):
    """Those that are powers of ten are given as exponents."""

    seed: int
    unknowns: int
    data_per_unknown: float
    rank_share: float
    condition: float
    scale: float  # Of the operator.
    level: float  # Added to a model whose regularizer ignores it.
    beta: float  # Beside the square of the operator's norm.
    on_differences: bool
    penalty: str  # "quadratic", "bounded" (quadratic too), "huber" or "adaptive".


def drawn(seed: int, most_unknowns: int = 120) -> Recipe:
    rng = np.random.default_rng(seed)
    return Recipe(
        seed,
        int(rng.integers(3, most_unknowns)),
        rng.choice([0.3, 0.6, 1, 1.5, 3]),
        rng.choice([0.5, 1, 1]),
        rng.uniform(0, 10),
        rng.uniform(-6, 6),
        rng.choice([0, 0, 10, 1e3, 1e5]),
        rng.uniform(-11, 1),
        bool(rng.integers(2)),
        rng.choice(["quadratic", "bounded", "huber", "adaptive"]),
    )


def problem_of(recipe: Recipe) -> Problem:
    rng, columns = np.random.default_rng(recipe.seed), recipe.unknowns
    rows = max(int(recipe.data_per_unknown * columns), 2)
    rank = max(int(recipe.rank_share * min(rows, columns)), 1)
    left, right = (np.linalg.qr(rng.normal(size=(n, rank)))[0] for n in (rows, columns))
    scale = 10.0**recipe.scale
    matrix = scale * (left * np.logspace(0, -recipe.condition, rank)) @ right.T
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.2)
    truth[columns // 2] += 1
    if recipe.on_differences:
        truth = np.cumsum(truth) + recipe.level
    data = matrix @ truth + rng.normal(0, scale * 10 ** rng.uniform(-6, -1), rows)
    penalties = {"huber": Huber(10 ** rng.uniform(-4, 0)), "adaptive": Huber()}
    operator = Gradient(columns) if recipe.on_differences else pylops.Identity(columns)
    regularizer = Regularizer(operator, penalties.get(recipe.penalty, Quadratic()))
    low, high = np.quantile(truth, (0.2, 0.9))
    bounds = (low - 0.01, high + 0.1) if recipe.penalty == "bounded" else None
    return Problem(matrix, data, regularizer, beta=scale**2 * 10.0**recipe.beta, bounds=bounds)


def distance_from_minimiser(problem: Problem, x: NDArray) -> float | None:
    """Beside the minimiser's spread; `None` if no unique minimiser can be confirmed."""
    exact = minimiser(problem, x)
    if exact is None:
        return None
    # A minimiser that is flat or zero has no spread, so a little of the data's scale stands in.
    unit = np.abs(problem.data - problem.operator @ np.full(x.size, exact.mean())).max()
    least = 1e-4 * unit / np.linalg.norm(problem.operator.A, 2) * np.sqrt(x.size)
    least = max(least, 1e-12 * np.linalg.norm(exact))  # A hundredth of less would be rounding.
    return float(np.linalg.norm(x - exact) / max(np.linalg.norm(exact - exact.mean()), least))


def minimiser(problem: Problem, near: NDArray) -> NDArray | None:
    matrix, (term,) = problem.operator.A.astype(float), problem.regularizer.terms
    differences, x = term.operator.todense(), near.astype(float)
    if isinstance(term.penalty, Huber):
        return _of_huber(matrix, problem.data, differences, problem.beta, term.penalty.gamma, x)
    both = np.vstack([matrix, np.sqrt(problem.beta) * differences])
    centre, size = np.full(x.size, np.mean(problem.bounds or x)), np.linalg.norm(both, 2)
    target = (np.r_[problem.data, np.zeros(x.size)] - both @ centre) / size
    if problem.bounds is None:
        return centre + scipy.linalg.lstsq(both / size, target, cond=1e-15)[0]
    bounds = [end - centre for end in problem.bounds]
    return centre + lsq_linear(both / size, target, bounds, "bvls", tol=1e-16, max_iter=3000).x


def _of_huber(
    matrix: NDArray,
    data: NDArray,
    differences: NDArray,
    beta: float,
    gamma: float | None,
    x: NDArray,
) -> NDArray | None:
    """Huber's penalty is quadratic in pieces. The solution for the right piece lies within it."""

    def piece(x: NDArray) -> tuple[NDArray, float]:
        z = differences @ x
        threshold = gamma or np.abs(z).mean() / z.size
        return np.sign(z) * (np.abs(z) >= threshold), threshold

    for _ in range(20):
        signs, threshold = piece(x)
        if threshold == 0 or np.count_nonzero(signs == 0) + len(data) < x.size:
            return None
        both = np.vstack([matrix, np.sqrt(beta / threshold) * differences[signs == 0]])
        q, r = np.linalg.qr(both)
        if np.linalg.cond(r) > 1e13:
            return None
        pull = np.linalg.solve(r.T, beta * differences.T @ signs)
        x = x + np.linalg.solve(r, q.T @ (np.r_[data, 0 * signs[signs == 0]] - both @ x) - pull)
        after, moved = piece(x)
        if np.array_equal(after, signs) and abs(moved / threshold - 1) < 1e-3:
            return x
    return None
