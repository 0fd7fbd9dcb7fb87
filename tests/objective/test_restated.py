"""One problem that is stated in two ways has one answer."""

import pickle
import subprocess
import sys

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from invgd import Huber, Problem, Quadratic, Regularizer, Tukey, solve
from invgd.operators import Gradient, from_jax
from invgd.solvers import AugmentedLagrangian

STAIRS, SUMS = np.repeat([0.0, 2, 1, 3], 50), np.tri(200)
SUMMED = np.random.default_rng(0).normal(SUMS @ STAIRS, 1)


class Copy:
    def __init__(self, penalty):
        self.value, self.weight = penalty.value, penalty.weight


@pytest.mark.parametrize("loss", [Tukey(), Tukey(0.2), Copy(Tukey(0.2))])
def test_a_robust_fit_alone_and_in_a_list(rng, loss):
    A = np.c_[np.linspace(0, 10, 200), np.ones(200)]
    b = rng.normal(A @ [10, 1], 0.1) + 60 * (rng.random(200) < 0.2)
    for pair in (A, b), ([A], [b]):
        assert_allclose(solve(Problem(*pair, loss=loss, sigma=0.1)).x, [10, 1], atol=0.05)


@pytest.mark.parametrize("penalty", [Tukey(0.1), Huber(0.01), Quadratic()], ids=repr)
def test_a_copy_of_a_penalty_and_an_idle_constraint_change_nothing(penalty):
    ours, theirs = (Regularizer(Gradient(200), each) for each in (penalty, Copy(penalty)))
    first, *others = (
        solve(Problem(SUMS, SUMMED, prior, beta=5, sigma=1)).x
        for prior in (ours, theirs, ours + pyproximal.Box(-100, 100))
    )
    assert_allclose(others, [first, first], atol=0.03)


def test_any_solver_records_the_whole_objective_of_a_lasso():
    lasso = Problem(SUMS, SUMMED, pyproximal.L1(), beta=1.0)
    x = solve(lasso).x
    assert solve(lasso, lambda *_: x).history["objective"][-1] == pytest.approx(lasso.value(x))
    assert_allclose(solve(lasso, AugmentedLagrangian(max_iter=9000)).x, x, atol=0.02)


@pytest.mark.parametrize("loss", [None, Huber(1.345)])
def test_a_covariance_dense_sparse_and_pickled(rng, loss):
    C = 0.01 * scipy.sparse.diags([0.45, 1, 0.45], [-1, 0, 1], (200, 200), format="csr")
    b = rng.multivariate_normal(STAIRS, C.toarray()) + 2 * (rng.random(200) < 0.1)
    prior = Regularizer(Gradient(200), Huber(0.01))
    problems = [Problem(None, b, prior, beta=15, loss=loss, covariance=c) for c in (C.toarray(), C)]
    first, *others = (solve(p).x for p in problems + pickle.loads(pickle.dumps(problems)))
    assert_allclose(others, [first] * 3, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint64, object])
def test_wide_integers_keep_their_precision(rng, dtype):
    A = np.c_[np.ones(60), np.arange(60.0)]
    seconds = np.round(rng.normal(A @ [1_700_000_000, 10], 1)).astype(int).astype(dtype)
    result = solve(Problem(A, seconds.tolist() if dtype is object else seconds))
    assert result.x[1] == pytest.approx(np.polyfit(A[:, 1], seconds.astype(float), 1)[0], abs=1e-4)


def test_quantities_are_converted_or_refused(rng):
    u = pytest.importorskip("astropy.units")
    b, prior = rng.normal(STAIRS + 1, 0.05), Regularizer(Gradient(200), Quadratic())
    plain = {"sigma": np.full(200, 0.05), "background": 1, "bounds": (0, 2.98)}
    metres = {"sigma": np.full(200, 5) / u.m, "background": 100 / u.m, "bounds": (0, 298 / u.m)}
    expected = solve(Problem(None, b, prior, **plain)).x
    assert_allclose(solve(Problem(None, b / u.cm, prior, **metres)).x, expected, atol=1e-6)
    with pytest.raises(ValueError, match="sigma is in s"):
        Problem(None, b / u.cm, prior, sigma=0.05 * u.s)
    with pytest.raises(ValueError, match="convert them to one unit"):
        Problem([None, None], [b * u.cm, b * u.m], prior)


def test_a_multiple_of_a_product_with_a_real_factor(rng):
    truth = np.repeat([1, 2j, -1, 1j], 10)
    A = pylops.Restriction(40, np.arange(30)) @ pylops.signalprocessing.FFT(40)
    b = np.fft.fft(truth, norm="ortho")[:30] + rng.normal(0, 0.01, 30)
    tv = Regularizer(Gradient(40), Huber())
    once, twice = (solve(Problem(*pair, tv)).x for pair in ((A, b), (2 * A, 2 * b)))
    assert_allclose([once, twice], [truth, truth], atol=0.1)


def test_a_complex_example_makes_a_real_start_complex():
    pytest.importorskip("jax")
    model = from_jax(lambda x: x**2, np.zeros(3, complex))
    x = solve(Problem(model, np.full(3, 2j)), x0=np.ones(3)).x
    assert_allclose(x, 1 + 1j, atol=1e-3)


@pytest.mark.slow
def test_importing_and_solving_change_nothing_for_other_code():
    program = """
import warnings, numba, numpy as np, pylops
from numba.experimental import jitclass
before = np.geterr(), np.get_printoptions(), np.random.get_state()[1].sum()
from invgd import Problem, solve
solve(Problem(np.eye(2), [1.0, 2.0]))
assert before == (np.geterr(), np.get_printoptions(), np.random.get_state()[1].sum())

@jitclass([("a", numba.float64)])
class Theirs:
    def __init__(self):
        self.a = 1.0

assert Theirs().a == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True)
