"""β is chosen along one warm run, at a cost that the result reports."""

import numpy as np
import pylops
import pyproximal
import pytest
import scipy.sparse
import scipy.sparse.linalg
from forward_models import projections
from numpy.testing import assert_allclose

from invgd import ConvergenceWarning, Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator
from invgd.solvers import AugmentedLagrangian, NonlinearCG

SHAPE = (32, 32)
TRUTH = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((8, 8)))
MATRIX = projections(32, 16).A.astype(float)
TV = Regularizer(Gradient(SHAPE), Huber())


def logged(matrix, log):
    def times(factor):
        return lambda v: log.append(None) or factor @ v

    return pylops.FunctionOperator(times(matrix), times(matrix.T), *matrix.shape)


def off(x, other):
    return np.linalg.norm(x - other) / np.linalg.norm(other - other.mean())


@pytest.fixture
def scan(rng):
    return Problem(MATRIX, rng.normal(MATRIX @ TRUTH.ravel(), 0.2), TV)


@pytest.mark.parametrize(
    "wrap", [lambda A: A, lambda A: A @ pylops.Identity(1024), lambda A: 2 * A]
)
@pytest.mark.parametrize("solver", [None, NonlinearCG()])
def test_products_are_those_that_the_operator_saw(scan, wrap, solver):
    log = []
    result = solve(scan.replace(operator=wrap(logged(MATRIX, log))), solver)
    assert result.products == len(log) < 1000


def test_choosing_costs_a_few_solves_and_beta_can_be_passed_back(scan):
    chosen = solve(scan)
    given = solve(scan.replace(beta=chosen.beta))
    assert chosen.products < 4 * given.products
    assert off(chosen.x, given.x) < 0.01
    assert (
        off(chosen.x, solve(scan.replace(beta=chosen.beta), AugmentedLagrangian(tol=1e-4)).x) < 0.01
    )


def test_the_callback_and_the_history_hold_the_path(scan, capsys):
    seen = []
    result = solve(scan, callback=seen.append, progress=True)
    betas = result.history["beta"]
    assert [each.iterations for each in seen] == list(range(1, result.iterations + 1))
    assert [each.beta for each in seen] == betas.tolist()
    assert {len(each) for each in result.history.values()} == {result.iterations}
    assert betas[0] > betas[-1] == result.beta > betas.min()
    assert seen[0].products < 20
    assert [each.products for each in seen[:-1]] == result.history["products"][:-1].tolist()
    assert result.history["products"][-1] == result.products
    assert np.all(np.diff(result.history["seconds"], prepend=0) > 0)
    stopped = solve(scan, callback=lambda so_far: so_far.iterations == 8)
    assert stopped.was_stopped
    assert_allclose(stopped.x, seen[7].x)


def test_probes_measure_the_trace_of_a_linear_fit_when_it_is_asked_for(scan):
    log, ridge = [], Regularizer(pylops.Identity(1024), Quadratic())
    result = solve(scan.replace(operator=logged(MATRIX, log), regularizer=ridge, beta=3.0))
    assert len(log) == result.products
    squares = np.linalg.svd(MATRIX.toarray(), compute_uv=False) ** 2
    assert result.freedom == pytest.approx(np.sum(squares / (squares + 3)), 0.1)
    spent = len(log)
    spare = scan.data.size - result.freedom
    assert result.sigma == pytest.approx(np.linalg.norm(result.residual) / spare**0.5, 0.02)
    assert len(log) == spent


def test_a_tiny_beta_costs_no_more_than_a_small_one(rng):
    truth = rng.normal(size=2000) * (rng.random(2000) < 0.02)
    kept = pylops.Restriction(2000, rng.permutation(2000)[:600]) @ pylops.signalprocessing.DCT(2000)
    problem = Problem(kept, kept @ truth, Regularizer(pylops.Identity(2000), Huber()))
    for beta in 1e-4, 1e-8:
        result = solve(problem.replace(beta=beta))
        assert off(result.x, truth) < 0.01
        assert result.products < 800


def test_a_redundant_dictionary_ends_once_the_fit_rests_and_says_so(rng):
    synthesis = pylops.signalprocessing.FFT(256, nfft=8192, real=True).H
    signal = np.sin(0.3 * np.arange(256)) + np.cos(0.71 * np.arange(256))
    kept = pylops.Restriction(256, np.sort(rng.permutation(256)[:100]))
    problem = Problem(kept @ synthesis, kept @ signal, Regularizer(pylops.Identity(4097), Huber()))
    with pytest.warns(ConvergenceWarning, match="come to rest, but x drifts"):
        result = solve(problem.replace(beta=1e-4))
    assert off((synthesis @ result.x).real, signal) < 0.05
    assert result.iterations < 1500


def test_a_stiff_sparse_smoother_matches_a_direct_solve(rng):
    data = rng.normal(np.sin(np.linspace(0, 6, 3000)), 0.2)
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(2998, 3000))
    result = solve(Problem(None, data, Regularizer(bends, Quadratic())))
    system = scipy.sparse.eye_array(3000) + result.beta * bends.T @ bends
    assert off(result.x, scipy.sparse.linalg.spsolve(system.tocsc(), data)) < 1e-3
    assert off(result.x, np.sin(np.linspace(0, 6, 3000))) < 0.04


def test_a_bound_that_most_entries_meet(rng):
    from scipy.optimize import nnls

    decays = np.exp(-np.geomspace(1, 1000, 60)[:, None] / np.geomspace(1, 1000, 600))
    data = rng.normal(decays[:, 200] + decays[:, 450], 0.002)
    ridge = Regularizer(pylops.Identity(600), Quadratic())
    exact = nnls(np.vstack([decays, 0.1 * np.eye(600)]), np.r_[data, np.zeros(600)])[0]
    assert off(solve(Problem(decays, data, ridge, beta=0.01, bounds=(0, None))).x, exact) < 0.01


def test_a_nonlinear_model_takes_many_steps_on_each_jacobian(rng):
    models, log = [], []

    def transmitted(x):
        return np.exp(-MATRIX @ x.ravel() / 16)

    def jacobian(x):
        models.append(x)
        return logged(scipy.sparse.diags_array(-transmitted(x) / 16) @ MATRIX, log)

    model = NonlinearOperator(transmitted, jacobian, SHAPE, MATRIX.shape[0])
    result = solve(Problem(model, rng.normal(transmitted(TRUTH), 0.003), TV))
    assert off(result.x, TRUTH) < 0.15
    assert 5 * len(models) < result.iterations
    assert len(log) < result.products < len(log) + 50


@pytest.mark.parametrize("loss", [Huber(), "poisson"])
def test_one_rule_serves_other_losses(scan, rng, loss):
    data = scan.data + 20 * (rng.random(scan.data.size) < 0.05)
    if loss == "poisson":
        data = rng.poisson(20 * MATRIX @ TRUTH.ravel()).astype(float)
    problem, truth = scan.replace(data=data, loss=loss), TRUTH * (20 if loss == "poisson" else 1)
    result = solve(problem)
    others = [solve(problem.replace(beta=f * result.beta)).x for f in (0.25, 0.5, 2, 4)]
    assert off(result.x, truth) < 1.2 * min(off(x, truth) for x in others)


def test_proximal_priors_with_constraints_and_schedules(rng):
    matrix, truth = rng.normal(size=(60, 36)) / 8, np.where(np.arange(36) % 9, 0, 1.0)
    problem = Problem(matrix, rng.normal(matrix @ truth, 0.02), sigma=0.02)
    both = pyproximal.Sum([pyproximal.L1(), pyproximal.Box(0, np.inf)])
    assert off(solve(problem.replace(regularizer=both)).x, truth) < 0.06
    assert solve(problem.replace(regularizer=pyproximal.Box(0, 0.5), beta=0)).x.max() == 0.5
    ball = pyproximal.L0Ball(lambda calls: min(1 + calls // 5, 4))
    result = solve(problem.replace(regularizer=ball))
    assert ball.count == result.iterations
    assert np.array_equal(result.x != 0, truth != 0)
    with pytest.raises(ValueError, match="follows a schedule"):
        solve(problem.replace(regularizer=pyproximal.L1(lambda calls: 1 / (1 + calls))))
