"""`ProxOperator`s on an operator's output, against SciPy's active-set methods."""

import itertools

import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose
from pyproximal import Box
from scipy.optimize import isotonic_regression, lsq_linear, nnls

from invgd import Denoiser, Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, Hessian

RISING = Box(0, np.inf)
SPECTRA = 1 + np.exp(-((np.linspace(0, 1, 100)[:, None] - np.linspace(0.1, 0.9, 8)) ** 2) / 0.3)
MIXTURE = np.random.default_rng(0).normal(SPECTRA @ [0.5, 0, 0.3, 0.2, 0, 0, 0, 0], 0.001)
TOTAL = Regularizer(np.ones((1, 8)), Box(1, 1))


@pytest.mark.parametrize("by_half_spaces", [False, True])
def test_a_profile_that_never_falls(by_half_spaces, rng):
    s, D = np.linspace(0, 1, 25), np.diff(np.eye(25), axis=0)
    A = np.exp(-((s[:, None] - s) ** 2) / 0.01) / 4
    b = rng.normal(A @ np.clip(3 * s - 0.9, 0, 1), 0.05)
    steps = np.r_[A, 0.1**0.5 * D] @ np.tri(25), np.r_[b, np.zeros(24)]
    right = np.cumsum(lsq_linear(*steps, (np.r_[-np.inf, np.zeros(24)], np.inf), "bvls").x)
    rising = (
        [pyproximal.HalfSpace(-row, 0.0) for row in D]
        if by_half_spaces
        else [Regularizer(D, RISING)]
    )
    found = solve(Problem(A, b, [Regularizer(D, Quadratic()), *rising], beta=0.1))
    assert_allclose(found.x, right, atol=0.002)
    assert np.diff(found.x).min() > -1e-6


def test_isotonic_and_convex_regression(rng):
    s = np.linspace(-1, 1, 80)
    b = rng.normal(np.exp(2 * s), 0.3)
    rising = solve(Problem(None, b, Regularizer(Gradient(80), RISING)))
    assert_allclose(rising.x, isotonic_regression(b).x, atol=0.005)
    hinges = np.c_[s**0, -(s**0), s, -s, np.maximum(s[:, None] - s[1:-1], 0)]
    convex = solve(Problem(None, b, Regularizer(Hessian(80), RISING)))
    assert_allclose(convex.x, hinges @ nnls(hinges, b)[0], atol=0.005)


@pytest.mark.parametrize(
    ("prior", "bounds"),
    [(pyproximal.Simplex(8, 1.0), None), (TOTAL, (0, None)), ([TOTAL, RISING], None)],
    ids=["Simplex", "bounds", "two sets"],
)
def test_fractions_of_similar_spectra(prior, bounds):
    right = nnls(np.r_[SPECTRA, np.full((1, 8), 1e4)], np.r_[MIXTURE, 1e4])[0]
    assert_allclose(solve(Problem(SPECTRA, MIXTURE, prior, bounds=bounds)).x, right, atol=1e-3)


def test_a_large_result_obeys_them_in_any_order(rng):
    truth = np.kron(rng.dirichlet([0.3] * 3, (3, 3)).T, np.ones((1, 9, 9)))
    b, total = rng.normal(truth, 0.1), Regularizer(pylops.Sum(truth.shape, 0), Box(1, 1))
    tv = Regularizer(Gradient(truth.shape, axes=(1, 2)), Huber())
    found = [
        solve(Problem(None, b, [*order, tv], beta=0.1)).x
        for order in itertools.permutations(
            [0.01 * Regularizer(np.eye(b.size)[:5], pyproximal.L1()), total, Box(0, 0.8)]
        )
    ]
    for x in found:
        assert np.abs(x.sum(axis=0) - 1).max() < 1e-6
        assert -1e-6 < x.min() < x.max() < 0.8 + 1e-6
        assert_allclose(x, found[0], atol=0.003)


def test_an_exact_norm_on_differences_is_total_variation_with_an_automatic_weight(rng):
    b = rng.normal(np.repeat(rng.normal(size=8), 30), 0.3)
    exact = solve(Problem(None, b, Regularizer(Gradient(240), pyproximal.L1())))
    rounded = Problem(None, b, Regularizer(Gradient(240), Huber(1e-6)))
    assert exact.beta == pytest.approx(solve(rounded).beta, rel=0.6)
    assert_allclose(exact.x, solve(rounded.replace(beta=exact.beta)).x, atol=0.02)


def test_a_reference_moves_the_constraint():
    R = Regularizer(np.eye(3), Box(-1, 1), reference=[5, 5, 5])
    assert_allclose(solve(Problem(None, [0.0, 5.5, 9], R)).x, [4, 5.5, 6], atol=0.01)


@pytest.mark.parametrize(
    ("prior", "bounds"),
    [
        ([pyproximal.Simplex(8, 1.0), Box(0.2, 1)], None),
        ([Box(0, 1), Box(2, 3)], None),
        (Regularizer(np.diff(np.eye(8), axis=0), Box(1, np.inf)), (0, 3)),
        (TOTAL, (0.2, None)),
    ],
)
def test_constraints_that_cannot_all_hold_are_refused(prior, bounds):
    with pytest.raises(ValueError, match="cannot all hold"):
        solve(Problem(SPECTRA, MIXTURE, prior, bounds=bounds))


def test_what_cannot_be_combined_is_named():
    with pytest.raises(TypeError, match="Denoiser cannot be added"):
        Problem(SPECTRA, MIXTURE, [TOTAL, Denoiser()])
    with pytest.raises(ValueError, match="not for a ProxOperator"):
        Regularizer(np.eye(4), RISING, components=2)


def test_a_stiff_prior_on_large_values_is_not_taken_for_a_constraint():
    b = 1e9 * np.arange(1.0, 6)
    found = solve(Problem(np.eye(5), b, pyproximal.L2(sigma=1e6), beta=1e-6))
    assert_allclose(found.x, b / 2, rtol=0.01)
