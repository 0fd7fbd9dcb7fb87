"""Differences within regions and on uneven grids."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgd
from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, Hessian, Radon
from invgd.solvers import IRLS, AugmentedLagrangian, GradientDescent

Y, X = np.indices((32, 32)) - 15.5
DISC = np.hypot(X, Y) < 13
LABELS = np.digitize(Y + X / 3, [-5, 6])
AXES = np.geomspace(1, 50, 32), -np.cumsum(1 + np.arange(32) % 3)
OPERATORS = {
    "mask": Gradient((32, 32), mask=DISC),
    "labels": Hessian((32, 32), mask=LABELS, spacing=(1, 2)),
    "uneven": Gradient((32, 32), coordinates=AXES, symmetric=True, mask=LABELS),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_and_the_gram_matrix_are_the_dense_ones(name, rng):
    D = OPERATORS[name]
    matrix, weights, y = D.tosparse(), rng.random(D.dimsd), rng.random(D.shape[0])
    gram = (matrix.T @ matrix.multiply(weights.reshape(-1, 1))).toarray()
    assert_allclose(D.rmatvec(y), matrix.T @ y, atol=1e-12)
    assert_allclose(D.gram(weights).toarray(), gram, atol=1e-12)
    assert_allclose(D.gram_diagonal(weights).ravel(), gram.diagonal(), atol=1e-12)


def test_no_difference_crosses_a_boundary(rng):
    assert not np.any(Gradient((32, 32), mask=LABELS) @ (LABELS**2.0))
    assert_allclose(OPERATORS["labels"] @ (LABELS * (X - 2 * Y)), 0, atol=1e-12)
    image = rng.random((32, 32))
    both = np.array([DISC & np.roll(DISC, -1, axis) for axis in (0, 1)])
    assert_array_equal(OPERATORS["mask"] @ image, both * (Gradient((32, 32)) @ image))


def test_a_plane_on_an_uneven_grid_has_its_slopes():
    slopes = Gradient((32, 32), coordinates=AXES) @ np.add.outer(2 * AXES[0], 5 * AXES[1])
    assert_allclose(slopes[0, :-1], 2)
    assert_allclose(slopes[1, :, :-1], 5)


@pytest.mark.parametrize("solver", [None, IRLS(tol=1e-8), GradientDescent(tol=1e-9)], ids=repr)
def test_every_solver_finds_the_dense_solution(solver, rng):
    D, b = OPERATORS["uneven"], rng.normal(LABELS, 0.1)
    matrix = D.tosparse().toarray()
    right = np.linalg.solve(np.eye(b.size) + 3 * matrix.T @ matrix, b.ravel())
    found = solve(Problem(None, b, Regularizer(D, Quadratic()), beta=3), solver).x
    assert_allclose(found.ravel(), right, atol=0.005)


@pytest.mark.parametrize("preconditioner", ["auto", "cosine", "fourier", "amg"])
def test_untouched_cells_keep_their_start(preconditioner, rng):
    A = Radon((32, 32), np.arange(12) * 15).tosparse().multiply(DISC.ravel())
    truth = DISC * (1 + 0.1 * (np.hypot(X - 4, Y) < 4.5))
    b, R = rng.normal(A @ truth.ravel(), 0.2), Regularizer(OPERATORS["mask"], Huber())
    solver = AugmentedLagrangian(preconditioner=preconditioner)
    found = solve(Problem(A, b, R, sigma=0.2), solver)
    assert np.sqrt(np.mean((found.x - truth)[DISC] ** 2)) < 0.015
    assert not found.x[~DISC].any()
    start = rng.random((32, 32))
    again = solve(Problem(A, b, R, beta=found.beta), solver, x0=start)
    assert_allclose(again.x[~DISC], start[~DISC], atol=1e-12)


def test_a_recipe_keeps_a_users_regions(rng):
    noisy, R = rng.normal(0.2 * LABELS, 0.1), Regularizer(Gradient((32, 32), mask=LABELS), Huber())
    assert np.abs(invgd.denoise(noisy, regularizer=R, beta=3.0).x - 0.2 * LABELS).max() < 0.04


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.ones((5, 4), bool)}, r"mask has shape \(5, 4\)"),
        ({"mask": np.ones(5, bool)}, r"mask has shape \(5,\)"),
        ({"mask": np.ones((4, 5))}, "booleans or integer labels"),
        ({"coordinates": [range(4)]}, "must be 2 arrays"),
        ({"coordinates": [range(4), range(4)]}, "for an axis of 5 cells"),
        ({"coordinates": [[0, 1, 1, 2], range(5)]}, "rise or fall"),
        ({"coordinates": [range(4), range(5)], "spacing": 2}, "give one of them"),
        ({"spacing": [1, 2, 3]}, "give Gradient its coordinates"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Gradient((4, 5), **options)
