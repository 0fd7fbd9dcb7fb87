"""Error bars and covariances against generalised least squares; and NumPy's and SciPy's types."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, least_squares

from invgd import Huber, Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(24, 3)), RNG.normal(size=24)
BARS = np.linspace(0.1, 2, 24)
SMALL = np.array([[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 0.4]])
BANDED = scipy.sparse.diags_array([0.4, 1, 0.4], offsets=[-5, 0, 5], shape=(24, 24))
TURNS = np.exp(1j * np.arange(24))
COMPLEX = BANDED.toarray() * np.outer(TURNS, TURNS.conj())
COVARIANCES = {
    "dense": (BANDED.toarray(), BANDED.toarray()),
    "sparse": (BANDED, BANDED.toarray()),
    "channels": (SMALL, np.kron(SMALL, np.eye(8))),
    "sparse channels": (scipy.sparse.csr_array(SMALL), np.kron(SMALL, np.eye(8))),
    "complex": (COMPLEX, COMPLEX),
    "sparse complex": (scipy.sparse.csr_array(COMPLEX), COMPLEX),
}
KNOWN = {"all": np.ones(24, bool), "columns": np.arange(24) % 8 > 1, "some": np.arange(24) % 5 > 0}


@pytest.mark.parametrize("known", KNOWN.values(), ids=KNOWN)
@pytest.mark.parametrize(("given", "whole"), COVARIANCES.values(), ids=COVARIANCES)
def test_a_covariance_gives_generalised_least_squares(given, whole, known):
    data = np.ma.masked_array(B + 1, ~known).reshape(3, 8)
    problem = Problem(
        A, data, Regularizer(np.eye(3), Quadratic()), beta=2, covariance=given, background=1
    )
    rows, inverse = A[known], np.linalg.inv(whole[np.ix_(known, known)])
    right = np.linalg.solve(rows.T @ inverse @ rows + 2 * np.eye(3), rows.T @ inverse @ B[known])
    assert_allclose(solve(problem).x, right, atol=1e-7)
    assert problem.value(np.zeros(3)) == pytest.approx((B[known] @ inverse @ B[known]).real / 2)


def test_replace_takes_data_as_the_constructor_does():
    first = Problem(A, 0 * B, covariance=BANDED)
    assert_allclose(solve(first.replace(data=B)).x, solve(Problem(A, B, covariance=BANDED)).x)


def test_a_nonlinear_model_under_a_covariance():
    F, root = (
        NonlinearOperator(lambda x: np.tanh(A @ x), None, 3, 24),
        np.linalg.cholesky(BANDED.toarray()),
    )
    right = least_squares(lambda x: np.linalg.solve(root, F(x) - B / 3), np.zeros(3), ftol=1e-14).x
    assert_allclose(solve(Problem(F, B / 3, covariance=BANDED)).x, right, atol=1e-4)


def test_noise_shared_by_channels_is_as_if_whitened(rng):
    truth, R = np.repeat(rng.random(10), 20), Regularizer(Gradient(200), Huber())
    coils = np.vstack([np.diag(np.cos(np.linspace(0, 3, 200) + phase)) for phase in (0, 1.5, 3)])
    root = np.linalg.cholesky(SMALL / 100)
    b = (coils @ truth).reshape(3, 200) + root @ rng.normal(size=(3, 200))
    whitening = np.kron(np.linalg.inv(root), np.eye(200))
    right = solve(Problem(whitening @ coils, whitening @ b.ravel(), R, sigma=1))
    found = solve(Problem(coils, b, R, covariance=SMALL / 100))
    assert found.beta == pytest.approx(right.beta, rel=0.05)
    assert_allclose(found.x, right.x, atol=0.005)


def test_error_bars_divide_the_residuals_and_come_back(rng):
    assert_allclose(
        solve(Problem(A, B, sigma=BARS)).x, np.linalg.lstsq(A / BARS[:, None], B / BARS)[0]
    )
    bars, R = np.tile([0.05, 0.5], 100), Regularizer(Gradient(200), Huber())
    b = rng.normal(np.repeat([0, 1, 0.5, 2], 50), bars)
    found = solve(Problem(None, b, R, sigma=bars))
    assert found.beta == pytest.approx(solve(Problem(None, b, R, weights=bars**-2, sigma=1)).beta)
    assert_array_equal(found.sigma, bars)
    assert_allclose(
        solve(Problem(None, b, R, beta=found.beta, sigma=found.sigma)).x, found.x, atol=1e-3
    )


def test_a_robust_loss_sees_each_residual_in_its_own_sigma():
    right = least_squares(lambda x: (A @ x - B) / BARS, np.zeros(3), loss="huber", ftol=1e-14).x
    assert_allclose(solve(Problem(A, B, sigma=BARS, loss=Huber(1))).x, right, atol=1e-4)


def test_each_set_of_data_has_its_own_noise():
    found = solve(Problem([A, A], [B, -B], sigma=[BARS, None], covariance=[None, BANDED]))
    first, second = np.diag(BARS**-2), np.linalg.inv(BANDED.toarray())
    assert_allclose(
        found.x, np.linalg.solve(A.T @ (first + second) @ A, A.T @ (first - second) @ B)
    )


def test_lists_frames_and_scipys_bounds():
    b = A @ [1, 2, 3]
    assert_allclose(solve(Problem(A.tolist(), b.tolist())).x, [1, 2, 3])
    assert solve(Problem(A, b, bounds=Bounds(0, [5, 5, 2]))).x[2] == 2
    assert solve(Problem(A, b, bounds=(0, [None, None, 2]))).x[2] == 2
    pandas = pytest.importorskip("pandas")
    assert_allclose(solve(Problem(pandas.DataFrame(A), pandas.Series(b))).x, [1, 2, 3])


def test_two_pairs_of_bounds_are_read_as_released_with_a_warning():
    with pytest.warns(UserWarning, match=r"\(lows, highs\).*Bounds\(\[0, 10\], \[1, 20\]\)"):
        problem = Problem(A[:, :2], A[:, :2] @ [0.5, 5], bounds=[(0, 1), (10, 20)])
    assert_allclose(solve(problem).x, [0.5, 5])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariance": np.ones((24, 24))}, "positive definite, but is singular"),
        ({"covariance": 3 * BANDED - 2 * scipy.sparse.eye(24)}, "negative eigenvalue"),
        ({"covariance": -np.eye(24)}, "-1 on its diagonal"),
        ({"covariance": np.tri(24)}, "must be symmetric"),
        ({"covariance": SMALL}, r"covariance has shape \(3, 3\)"),
        ({"covariance": BARS}, "covariance must be a 2-D matrix"),
        ({"covariance": BANDED, "sigma": BARS}, "holds each datum's variance already"),
        ({"covariance": BANDED, "loss": "poisson"}, "needs Gaussian noise"),
        ({"sigma": BARS[:5]}, "sigma has shape"),
        ({"sigma": BARS - 0.1}, "sigma must be positive"),
        ({"weights": np.eye(24)}, "give its inverse as covariance"),
        ({"bounds": [(0, 1)] * 3}, r"zip\(\*pairs\)"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Problem(A, np.abs(B), **options)


def test_error_bars_on_fluxes_whose_squares_single_precision_cannot_hold():
    found = solve(Problem(A, np.float32(1e-26 * B), sigma=1e-26 * BARS))
    assert_allclose(found.x, 1e-26 * np.linalg.lstsq(A / BARS[:, None], B / BARS)[0], rtol=1e-5)
