import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from invgd import (
    ConvergenceWarning,
    Huber,
    Interrupted,
    Problem,
    Quadratic,
    Regularizer,
    solve,
    solve_each,
)
from invgd.operators import Gradient, Hessian, NonlinearOperator

RATES, TIMES = np.linspace(-2, 1, 40), np.geomspace(0.003, 30, 60)
DECAYS = np.exp(-TIMES[:, None] / 10**RATES)
TRUTHS = np.exp(-(((RATES - np.linspace(-1.2, 0.2, 12)[:, None]) / 0.35) ** 2))
DATA = np.random.default_rng(0).normal(TRUTHS @ DECAYS.T, 0.02)
RIDGE = Regularizer(pylops.Identity(40), Quadratic())
PROBLEM = Problem(DECAYS, DATA[0], RIDGE, bounds=(0, None))
pytestmark = pytest.mark.filterwarnings("ignore:.*do not determine beta")


def test_non_negative_decays_are_scipys():
    result = solve_each(PROBLEM.replace(beta=0.04), DATA, progress=True)
    stacked = np.vstack([DECAYS, 0.2 * np.eye(40)])
    assert_allclose(result.x, [nnls(stacked, np.pad(b, (0, 40)))[0] for b in DATA], atol=1e-8)
    assert_allclose(result.residual, DATA - result.x @ DECAYS.T, atol=1e-10)
    assert result.beta.shape == result.sigma.shape == result.converged.shape == (12,)
    assert result.converged.all()


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": None, "weights": np.arange(60) % 3, "background": 0.1},
        {"bounds": (0.1, 0.7), "sigma": np.linspace(0.5, 2, 60)},
        {"regularizer": Regularizer(Hessian(40), Quadratic(), reference=TRUTHS[5]) + RIDGE / 9},
        {"regularizer": Regularizer(Gradient(40), Huber())},
        {"loss": Huber(0.05)},
        {"covariance": np.eye(60) + 0.3},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_each_is_what_solve_gives(changes):
    problem = PROBLEM.replace(beta=0.04, **changes)
    together = pickle.loads(pickle.dumps(solve_each(problem, DATA[:3])))
    alone = [solve(problem.replace(data=b)) for b in DATA[:3]]
    for name in "x", "freedom", "score":
        assert_allclose(getattr(together, name), [getattr(r, name) for r in alone], 1e-3, 1e-6)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("changes", [{}, {"sigma": 0.02}, {"beta": "gcv"}, {"beta": "discrepancy"}])
def test_each_gets_a_beta_as_good_as_solves(bounds, changes):
    problem = PROBLEM.replace(bounds=bounds, **changes)
    scales = np.logspace(-3, 3, 12)[:, None] ** ("sigma" not in changes)
    result = solve_each(problem, DATA * scales)
    ours = np.linalg.norm(result.x / scales - TRUTHS, axis=1)
    alone = [
        np.linalg.norm(solve(problem.replace(data=b)).x - x)
        for b, x in zip(DATA, TRUTHS, strict=True)
    ]
    assert np.median(ours / alone) < 1.05
    assert_allclose(result.sigma / scales[:, 0], 0.02, rtol=0.45)
    again = solve(problem.replace(data=DATA[4] * scales[4], beta=result.beta[4]))
    assert_allclose(again.x, result.x[4], atol=1e-6)


def test_one_beta_for_all():
    own, shared = solve_each(PROBLEM, DATA), solve_each(PROBLEM, DATA, share_beta=True)
    assert np.ptp(shared.beta) == 0 < np.ptp(own.beta)
    assert np.std(shared.x - TRUTHS) < 1.05 * np.std(own.x - TRUTHS)


@pytest.mark.parametrize("loss", [None, Huber(0.05)])
def test_a_bad_set_is_marked_and_loses_no_others(loss):
    problem, spoilt = PROBLEM.replace(beta=0.04, loss=loss), list(DATA[:5].copy())
    spoilt[1][7], spoilt[3] = np.nan, spoilt[3][:-1]
    with pytest.warns(ConvergenceWarning, match=r"in set 1: .*NaN.*in set 3: data has shape"):
        result = solve_each(problem, spoilt)
    assert result.converged.tolist() == [True, False, True, False, True]
    assert np.isnan(result.x[1::2]).all()
    assert_allclose(result.x[::2], solve_each(problem, DATA[:5:2]).x, atol=1e-8)


def test_masked_entries_are_missing_in_their_own_set():
    masked = np.ma.masked_array(DATA[:3].copy(), np.eye(3, 60, dtype=bool))
    masked.data[np.eye(3, 60, dtype=bool)] = 1e6
    assert np.abs(solve_each(PROBLEM.replace(beta=0.04), masked).x - TRUTHS[:3]).max() < 0.3


def test_several_unknowns_and_sets_gain_the_axis_too():
    problem = Problem(
        [{"x": DECAYS, "level": np.ones((60, 1))}, {"x": DECAYS}],
        [DATA[0] + 1, DATA[0]],
        {"x": RIDGE, "level": None},
        sigma=0.02,
    )
    result = solve_each(problem, [[b + k, b] for k, b in enumerate(DATA[:3])])
    assert_allclose(result.x["level"], [[0], [1], [2]], atol=0.01)
    assert result.beta["x"].shape == result.sigma[1].shape == (3,)


def test_a_model_that_raises_or_is_interrupted_keeps_what_is_done():
    def decay(p):
        if p[0] > 50:
            raise fault
        return p[0] * np.exp(-p[1] * TIMES)

    problem = Problem(NonlinearOperator(decay, None, 2, 60), DATA[0])
    data = np.outer([2, 100, 3], np.exp(-0.7 * TIMES))
    fault = ArithmeticError("too bright")
    with pytest.warns(ConvergenceWarning, match="in set 1: too bright"):
        assert_allclose(solve_each(problem, data, x0=[1, 1]).x[::2], [[2, 0.7], [3, 0.7]], 1e-5)
    fault = KeyboardInterrupt()
    with pytest.raises(Interrupted) as caught:
        solve_each(problem, data, x0=[1, 1])
    assert caught.value.result.converged.tolist() == [True, False, False]


def test_threads_give_the_same():
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(solve_each(PROBLEM, DATA, executor=pool).x, solve_each(PROBLEM, DATA).x)


@pytest.mark.slow
def test_processes_and_dask_give_the_same():
    distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    expected = solve_each(PROBLEM, DATA).x
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_allclose(solve_each(PROBLEM, DATA, executor=pool).x, expected, atol=1e-8)
    with distributed.Client(processes=False, dashboard_address=None) as client:
        found = solve_each(PROBLEM, da.from_array(DATA, 5), executor=client.get_executor())
    assert_allclose(found.x, expected, atol=1e-8)


def test_slips_are_named():
    with pytest.raises(ValueError, match="move the sets' axes to the front"):
        solve_each(PROBLEM, DATA.T)
    with pytest.raises(ValueError, match="first axis"):
        solve_each(PROBLEM, [])
    with pytest.raises(ValueError, match="NaN"):
        solve_each(PROBLEM, np.nan * DATA)
