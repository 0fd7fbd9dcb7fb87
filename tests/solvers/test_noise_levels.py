"""Noise levels come from the residual, and nothing else about the data's layout matters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from invgd import Cauchy, Huber, Problem, Quadratic, Regularizer, Tukey, solve
from invgd.operators import Gradient, Hessian

pytestmark = pytest.mark.filterwarnings("ignore:the data do not determine")
SEEDS = st.integers(0, 999)
FEW = settings(max_examples=4)


def scene(rng, size=50, loss=None):
    """A blur onto 70 data, the truth, noisy data and the prior. Over 400 unknowns take probes."""
    s = np.linspace(0, 1, size)
    A = np.exp(-(((np.linspace(0, 1, 70)[:, None] - s) / 0.06) ** 2)) * 10 / size
    truth = 2 + np.sin(rng.uniform(4, 9) * s)
    if loss == "poisson":
        A, b = 50 * A, rng.poisson(50 * A @ truth).astype(float)
    else:
        b = rng.normal(A @ truth, 0.02) + 2 * (rng.random(70) < 0.1 * bool(loss))
    return A, truth, b, Regularizer(Gradient(size), Quadratic())


def apart(x, other):
    return np.linalg.norm(x - other) / np.linalg.norm(other - other.mean())


@FEW
@pytest.mark.parametrize(
    ("size", "loss"), [(50, None), (50, Huber()), (50, Tukey()), (50, "poisson"), (420, None)]
)
@given(seed=SEEDS)
def test_the_order_of_the_rows_and_rows_of_no_weight_do_not_matter(size, loss, seed):
    A, _, b, prior = scene(rng := np.random.default_rng(seed), size, loss)
    rows, weights = rng.permutation(100), np.arange(100) < 70
    more, junk = np.r_[A, rng.random((30, size))], np.r_[b, rng.uniform(0, 1e4, 30)]
    plain = solve(Problem(A, b, prior, loss=loss))
    mixed = solve(Problem(more[rows], junk[rows], prior, loss=loss, weights=weights[rows]))
    assert apart(mixed.x, plain.x) < (0.01 if size > 400 else 1e-3)
    assert not mixed.residual[~weights[rows]].any()


@FEW
@pytest.mark.parametrize("loss", [None, Huber()])
@given(seed=SEEDS, of_data=st.integers(-9, 9), of_model=st.integers(-9, 9))
def test_units_do_not_matter(loss, seed, of_data, of_model):
    A, _, b, prior = scene(np.random.default_rng(seed), loss=loss)
    plain = solve(Problem(A, b, prior, loss=loss))
    scaled = solve(Problem(A * 10.0 ** (of_data - of_model), b * 10.0**of_data, prior, loss=loss))
    assert apart(scaled.x / 10.0**of_model, plain.x) < 1e-3
    assert scaled.sigma / 10.0**of_data == pytest.approx(plain.sigma, rel=0.01)


@FEW
@pytest.mark.parametrize("loss", [None, Huber()])
@given(seed=SEEDS, power=st.integers(-6, 6))
def test_neither_do_the_order_and_the_units_of_several_sets(loss, seed, power):
    A, truth, b, prior = scene(rng := np.random.default_rng(seed), loss=loss)
    samples, unit = rng.normal(truth, 0.1), 10.0**power
    one = solve(Problem([A, None], [b, samples], prior, loss=[loss, None]))
    turned = Problem([None, unit * A], [samples, unit * b], prior, loss=[None, loss])
    other = solve(turned)
    assert apart(other.x, one.x) < 1e-3
    assert_allclose(one.sigma, [0.02, 0.1], rtol=0.4)
    assert_allclose(other.sigma[::-1], np.multiply(one.sigma, [unit, 1]), rtol=0.01)
    assert apart(solve(turned.replace(beta=other.beta)).x, other.x) < 2e-3


@settings(max_examples=2)
@given(seed=SEEDS)
def test_neither_does_the_order_of_the_keys(seed):
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, 70)
    A = np.exp(-(((s[:, None] - s) / 0.03) ** 2)) / 3
    b = rng.normal(A @ (np.arange(70) % 19 == 8) + np.sin(3 * s), 0.01)
    blocks = {"lines": A, "ground": None}
    priors = {
        "lines": Regularizer(np.eye(70), Huber()),
        "ground": Regularizer(Hessian(70), Quadratic()),
    }
    one, other = (
        solve(Problem(dict(order(blocks.items())), b, dict(order(priors.items())))).x["ground"]
        for order in (iter, reversed)
    )
    assert apart(one, other) < 2e-3
    assert apart(one, np.sin(3 * s)) < 0.05


@pytest.mark.parametrize("size", [50, 420])
def test_data_that_are_listed_twice_tell_no_more_than_once(rng, size):
    A, _, b, prior = scene(rng, size)
    rows = rng.permutation(140) % 70
    once, twice = solve(Problem(A, b, prior)), solve(Problem(A[rows], b[rows], prior))
    assert apart(twice.x, once.x) < 0.01
    assert_allclose([twice.sigma, twice.freedom], [once.sigma, once.freedom], rtol=0.05)


def test_true_repeats_that_are_equal_by_chance_each_count(rng):
    A, truth, _, prior = scene(rng)
    many = np.tile(5 * A, (20, 1))
    result = solve(Problem(many, np.round(rng.normal(many @ truth, 1)), prior))
    normal = many.T @ many
    hat = np.linalg.solve(normal + result.beta * prior.diffusion(truth).todense(), normal)
    assert result.freedom == pytest.approx(np.trace(hat), rel=1e-3)


@pytest.mark.parametrize("beta", [None, "auto", 3.0])
def test_the_levels_of_several_sets_are_a_fixed_point(rng, beta):
    truth, A = np.sin(np.linspace(0, 6, 30)), rng.normal(size=(2, 60, 30))
    b, prior = rng.normal(A @ truth, [[1e-3], [1]]), Regularizer(Gradient(30), Quadratic())
    problem = Problem(list(A), list(b), prior if beta else None, beta=beta or 0)
    result = solve(problem)
    grams = [each.T @ each / sigma**2 for each, sigma in zip(A, result.sigma, strict=True)]
    normal = sum(grams) + result.beta * prior.diffusion(truth).todense()
    spare = [60 - np.trace(np.linalg.solve(normal, gram)) for gram in grams]
    assert_allclose(result.residual, b - A @ result.x, atol=1e-9)
    assert_allclose(np.square(result.residual).sum(1) / spare, np.square(result.sigma), rtol=0.01)
    assert np.std(result.x - truth) < 1e-3
    assert np.std(solve(problem.replace(beta=result.beta)).x - result.x) < 1e-5


@pytest.mark.parametrize("loss", [Huber(), Tukey(), Cauchy()])
@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("is_listed", [False, True])
def test_a_threshold_follows_the_noise_and_not_the_spread_of_the_data(rng, loss, sigma, is_listed):
    A, truth = np.c_[np.ones(200), rng.normal(size=(200, 2))], [100, 50, -80]
    b = rng.normal(A @ truth, 0.1) + 20 * (rng.random(200) < 0.15)
    result = solve(Problem(*(([A], [b]) if is_listed else (A, b)), loss=loss, sigma=sigma))
    assert_allclose(result.x, truth, atol=0.06)
    assert_allclose(result.sigma, 0.1, rtol=0.2)


@pytest.mark.parametrize(("size", "loss"), [(50, Huber()), (50, Tukey()), (420, Huber())])
def test_beta_can_be_passed_back_under_a_robust_loss(rng, size, loss):
    A, truth, b, prior = scene(rng, size, loss)
    result = solve(problem := Problem(A, b, prior, loss=loss))
    assert apart(result.x, truth) < 0.08
    assert apart(solve(problem.replace(beta=result.beta)).x, result.x) < 0.01
