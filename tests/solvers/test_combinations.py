"""Seeded mixtures of features, against SciPy's minimum of an objective that is written out here."""

from types import SimpleNamespace

import numpy as np
import pyproximal
import pytest
import scipy.sparse
from scipy.optimize import minimize
from scipy.special import huber, kl_div

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator
from invgd.solvers import AugmentedLagrangian

SIZE = 14
STEPS = np.diff(np.eye(SIZE), axis=0)


def unknown(rng):
    unit, gamma = rng.choice([1, 1e-3, 1e3]), rng.choice([0, 0.05])
    reference = rng.random(SIZE) * (rng.random() < 0.3)
    penalty = Huber(gamma * unit) if gamma else Quadratic()
    priors = [Regularizer(Gradient(SIZE), penalty, reference=unit * reference)]
    rule = rng.choice(["free", "rising", "sum"])
    rows = {"free": np.zeros((1, SIZE)), "rising": STEPS, "sum": np.ones((1, SIZE))}[rule]
    if rule != "free":
        ends = (0, np.inf) if rule == "rising" else (SIZE * unit,) * 2
        priors.append(Regularizer(rows, pyproximal.Box(*ends)))

    def value(x):
        jumps = STEPS @ (x - reference)
        return 3 * np.sum(huber(gamma, jumps) / gamma if gamma else jumps**2 / 2)

    truth, beta = (
        1 + 0.7 * np.sin(np.linspace(-2, rng.uniform(2, 5), SIZE)),
        3 / unit ** (2 - bool(gamma)),
    )
    return SimpleNamespace(**locals())


def data_set(rng, unknowns):
    kind = rng.choice(["sigma", "bars", "covariance", "robust", "poisson"])
    blocks = {name: 10 * rng.random((20, SIZE)) ** 6 for name in unknowns}
    background = rng.random(20) * (rng.random() < 0.5)
    mean = sum(blocks[name] @ u.truth for name, u in unknowns.items()) + background
    b = rng.poisson(mean).astype(float) if kind == "poisson" else rng.normal(mean, 0.5)
    known, bars = rng.random(20) > 0.15, rng.uniform(0.3, 1, 20)
    C = scipy.sparse.diags([0.1, 0.3, 0.1], [-1, 0, 1], (20, 20)).toarray()
    stated = {
        "data": np.where(known, b, np.nan),
        "weights": known,
        "background": background,
        "sigma": {"sigma": 0.5, "bars": bars, "robust": 0.5}.get(kind),
        "covariance": C if kind == "covariance" else None,
        "loss": {"robust": Huber(0.3), "poisson": "poisson"}.get(kind),
    }

    def value(models):
        y = (sum(blocks[name] @ x for name, x in models.items()) + background)[known]
        r = y - b[known]
        if kind == "covariance":
            return r @ np.linalg.solve(C[known][:, known], r) / 2
        if kind in ("robust", "poisson"):
            return np.sum(huber(0.3, r) / 0.25 if kind == "robust" else kl_div(b[known], y))
        return np.sum((r / (bars[known] if kind == "bars" else 0.5)) ** 2) / 2

    return SimpleNamespace(blocks=blocks, stated=stated, value=value)


def wrapped(matrix):
    return NonlinearOperator(lambda x: matrix @ x, lambda x: matrix, *matrix.shape[::-1])


@pytest.mark.parametrize("seed", range(24))
def test_the_minimiser_is_scipys(seed):
    rng = np.random.default_rng(seed)
    unknowns = {name: unknown(rng) for name in "uv"[: rng.integers(1, 3)]}
    sets = [data_set(rng, unknowns) for _ in range(rng.integers(1, 4))]
    form = [np.asarray, scipy.sparse.csr_array, wrapped][rng.integers(3)]
    problem = Problem(
        [{k: form(one.blocks[k] / u.unit) for k, u in unknowns.items()} for one in sets],
        regularizer={k: u.priors for k, u in unknowns.items()},
        beta={k: u.beta for k, u in unknowns.items()},
        bounds={k: (0.4 * u.unit, 1.6 * u.unit) for k, u in unknowns.items()},
        **{name: [one.stated[name] for one in sets] for name in sets[0].stated},
    )
    solver = AugmentedLagrangian(preconditioner="jacobi", tol=1e-3) if seed % 3 == 0 else None
    found = solve(problem, solver, x0={k: np.full(SIZE, u.unit) for k, u in unknowns.items()}).x

    def objective(x):
        models = dict(zip(unknowns, x.reshape(-1, SIZE), strict=True))
        of_priors = sum(u.value(models[name]) for name, u in unknowns.items())
        return (sum(one.value(models) for one in sets) + of_priors) / 100

    constraints = [
        {
            "type": "eq" if u.rule == "sum" else "ineq",
            "fun": lambda x, k=k, u=u: u.rows @ x.reshape(-1, SIZE)[k] - SIZE * (u.rule == "sum"),
        }
        for k, u in enumerate(unknowns.values())
        if u.rule != "free"
    ]
    start = np.ones(SIZE * len(unknowns))
    options = {"constraints": constraints, "tol": 1e-13, "options": {"maxiter": 1000}}
    exact = minimize(objective, start, method="SLSQP", bounds=[(0.4, 1.6)] * start.size, **options)
    ours = np.concatenate([found[name] / u.unit for name, u in unknowns.items()])
    np.testing.assert_allclose(ours, exact.x, atol=0.01)
