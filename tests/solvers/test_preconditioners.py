import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from skimage import data

from invgd import Huber, Problem, Quadratic, Regularizer, diffuse, psf, solve
from invgd.linalg.gram import Gram, Space
from invgd.linalg.sparse import known_matrix
from invgd.objective.frozen.state import State
from invgd.operators import Blur, Gradient
from invgd.solvers import IRLS, GradientDescent, estimate_beta
from invgd.solvers.methods.preconditioning import FrozenInverse


def tv(shape):
    return Regularizer(Gradient(shape), Huber())


def cg_iterations(problem, preconditioner, steps, x0=None):
    solver = IRLS(tol=0, max_iter=steps, preconditioner=preconditioner, inner_tol=1e-6)
    return solve(problem, solver, x0=x0).history["inner_iterations"]


@pytest.mark.parametrize("side", [256, pytest.param(1024, marks=pytest.mark.slow)])
def test_multigrid_iterations_do_not_grow_with_the_grid(rng, side):
    noisy = np.tile(data.camera(), (2, 2))[:side, :side] + rng.normal(0, 20, (side, side))
    smoothed = diffuse(noisy, tv(noisy.shape), GradientDescent("sd", tol=0, max_iter=21)).x
    beta = estimate_beta(smoothed, noisy, tv(noisy.shape))
    problem = Problem(None, noisy, tv(noisy.shape), beta=beta)
    assert cg_iterations(problem, "amg", 2, smoothed).max() <= 25


def test_multigrid_on_inpainting(rng, photo):
    problem = Problem(None, photo, tv(photo.shape), beta=1, weights=rng.random(photo.shape) > 0.7)
    assert 5 * cg_iterations(problem, "amg", 4).sum() <= cg_iterations(problem, None, 4).sum()


def test_fourier_on_deblurring(photo):
    blur = Blur(photo.shape, psf.disk(4))
    problem = Problem(blur, blur @ photo, Regularizer(Gradient(photo.shape), Huber(3)), beta=0.02)
    assert 2 * cg_iterations(problem, "fourier", 2).sum() <= cg_iterations(problem, None, 2).sum()


def test_auto_reads_the_operator(rng):
    shape, hole = (280, 280), np.pad(np.zeros((270, 270)), 5, constant_values=1)
    some = pylops.Restriction(280**2, rng.permutation(280**2)[:20000], dtype=complex)
    smooth = np.exp(-np.abs(rng.random((40, 1)) - np.linspace(0, 1, 280**2)))
    for operator, weights, expected in [
        (None, None, "jacobi"),
        (None, hole, "amg"),
        (some, None, "jacobi"),
        (Blur(shape, psf.disk(2)), None, "fourier"),
        (some @ pylops.signalprocessing.FFT2D(shape), None, "fourier"),
        (some @ pylops.signalprocessing.DCT(shape), None, "cosine"),
        (smooth, None, "regularizer"),
    ]:
        b = np.ones(shape if operator is None else operator.shape[0])
        state = State(
            Problem(operator, b, tv(shape), beta=1, weights=weights).lowered(), rng.random(280**2)
        )
        assert FrozenInverse("auto", state, is_reused=True)._name == expected


def test_diagonal_is_exact_where_known_and_unbiased_otherwise(rng):
    def diagonals(operator):
        weights = rng.random(operator.shape[0])
        found = Gram(operator, weights, Space((20, 20), (0, 1), np.dtype(float))).diagonal
        return found, weights @ np.abs(operator.todense()) ** 2

    blur = Blur((20, 20), rng.random((3, 4)), boundary="zero")
    for operator in blur, pylops.MatrixMult(rng.random((9, 400))), pylops.Restriction(400, [3, 7]):
        assert_allclose(*diagonals(operator))
    found, true = diagonals(pylops.LinearOperator(blur))
    assert found.mean() == pytest.approx(true.mean(), rel=0.15)


@pytest.mark.parametrize(
    "operator",
    [
        pylops.Gradient((9, 11), kind="forward"),
        pylops.Laplacian((5, 6, 7), axes=(0, 1, 2), weights=(1, 2, 3), sampling=(1, 1, 1)),
        pylops.SecondDerivative(40, dtype="float32"),
        Gradient((6, 7)) @ pylops.Diagonal(np.arange(1.0, 43)),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_a_sparse_matrix_is_found_from_products(operator):
    assert_allclose(known_matrix(operator).toarray(), operator.todense(), atol=1e-6)


def test_multigrid_serves_any_sparse_regularizer_and_says_when_it_cannot(rng):
    noisy, theirs = rng.normal(np.tri(80), 0.2), pylops.Gradient((80, 80), kind="forward")
    for operator in theirs, known_matrix(Gradient((80, 80))):
        prior = Regularizer(operator, Huber(0.002), components=2)
        problem = Problem(None, noisy.ravel(), prior, beta=1)
        assert (
            10 * cg_iterations(problem, "amg", 3).sum() < cg_iterations(problem, "jacobi", 3).sum()
        )
    dense = Regularizer(pylops.signalprocessing.DCT((80, 80)), Huber())
    with pytest.warns(UserWarning, match="only the diagonal"):
        cg_iterations(problem.replace(regularizer=dense), "amg", 1)


def test_the_regularizers_inverse_takes_a_step_for_each_datum(rng):
    sensors = np.exp(-np.abs(rng.random((12, 1)) - np.linspace(0, 1, 2000)))
    smooth = Regularizer(Gradient(2000), Quadratic())
    problem = Problem(sensors, rng.normal(size=12), smooth, beta=1e3)
    assert cg_iterations(problem, "regularizer", 1) <= 24 < cg_iterations(problem, "jacobi", 1) / 10
