import numpy as np
import pylops
import pyproximal
import pytest
import scipy.optimize
import scipy.sparse
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from invgd import (
    ConvergenceWarning,
    Denoiser,
    Huber,
    Problem,
    Quadratic,
    Regularizer,
    diffuse,
    psf,
    solve,
)
from invgd.operators import Blur, Gradient
from invgd.solvers import ADMM, IRLS


@pytest.fixture
def sparse(rng):
    A, truth = rng.normal(size=(40, 60)) / 6, np.where(np.arange(60) % 12, 0, rng.normal(2, 1, 60))
    return A, A @ truth + rng.normal(0, 0.02, 40), truth


@pytest.fixture
def blurred(photo, rng):
    truth = photo[16:80, 16:80]
    A = Blur(truth.shape, psf.motion(7, 30))
    return A, (A @ truth + rng.normal(0, 3, truth.shape)).astype(np.float32), truth


def variation(shape):
    return Regularizer(Gradient(shape), Huber())


def chambolle(image, sigma):
    return denoise_tv_chambolle(image, sigma)


def test_the_lasso_meets_its_optimality_conditions_and_is_exactly_sparse(sparse, rng):
    A, b, _ = sparse
    weights = rng.uniform(0.5, 2, 40)
    problem = Problem(A, b, pyproximal.L1(), beta=0.1, weights=weights)
    result = solve(problem, ADMM(tol=1e-6))
    x, pull = result.x, A.T @ (weights * (b - A @ result.x))
    assert result.converged
    assert 4 <= np.count_nonzero(x) <= 15
    assert pull[x != 0] == pytest.approx(0.1 * np.sign(x[x != 0]), abs=1e-4)
    assert np.abs(pull).max() < 0.1001
    assert result.history["objective"][-1] == pytest.approx(problem.value(x), rel=1e-4)
    assert solve(problem).x == pytest.approx(x, abs=0.01)


@pytest.mark.parametrize("loss", [None, Huber(0.05), "poisson"])
def test_a_sum_under_bounds_and_a_loss_agrees_with_scipy(loss, rng):
    A = rng.uniform(0, 1, (30, 12)) ** 4
    b = rng.poisson(A @ rng.uniform(-3, 9, 12).clip(0) + 1) * 1.0
    smooth = Problem(A, b, Regularizer(Gradient(12), Quadratic()), beta=0.1, loss=loss)
    expected = scipy.optimize.minimize(
        lambda x: (smooth.value(x) + 0.5 * x.sum(), smooth.gradient(x) + 0.5),
        np.ones(12), jac=True, bounds=[(0, 5)] * 12, tol=1e-14,
    ).x  # fmt: skip
    problem = smooth.replace(regularizer=smooth.regularizer + pyproximal.L1(5.0), bounds=(0, 5))
    assert solve(problem, ADMM(tol=1e-4)).x == pytest.approx(expected, abs=0.02)


def test_a_sum_with_total_variation_has_the_least_objective(rng):
    A = Blur(80, np.hanning(7) / 3)
    b = A @ np.repeat([0, 2.0, 0, -1], 20) + rng.normal(0, 0.05, 80)
    problem = Problem(A, b, [variation(80), pyproximal.L1(0.3)], beta=0.1)
    rounded = variation(80) + 0.3 * Regularizer(pylops.Identity(80), Huber(1e-7))
    assert solve(problem).x == pytest.approx(
        solve(problem.replace(regularizer=rounded)).x, abs=0.02
    )


def test_constraints_need_no_beta_and_may_be_several(rng):
    A, b = rng.normal(size=(20, 8)), rng.normal(size=20)
    both = [pyproximal.Box(0, np.inf), pyproximal.Box(-np.inf, 0.1)]
    expected = scipy.optimize.lsq_linear(A, b, (0, 0.1)).x
    assert solve(Problem(A, b, both)).x == pytest.approx(expected, abs=1e-3)


def test_a_constraint_that_is_not_convex_comes_to_rest(sparse):
    A, b, truth = sparse
    assert np.array_equal(solve(Problem(A, b, pyproximal.L0Ball(5))).x != 0, truth != 0)


def test_a_matrix_of_low_rank_is_completed_with_nothing_given(rng):
    truth = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 60))
    data, seen = truth + rng.normal(0, 0.01 * truth.std(), truth.shape), rng.random((60, 60)) < 0.5
    x = solve(Problem(None, data, pyproximal.Nuclear((60, 60)), weights=seen)).x
    assert np.linalg.norm(x - truth) < 0.02 * np.linalg.norm(truth)


def test_a_linear_denoiser_gives_the_solution_for_its_quadratic_prior(blurred):
    A, b, _ = blurred
    prior = Regularizer(pylops.Identity(b.shape), Quadratic(), reference=100) / 50**2

    def shrunk(image, sigma):
        return 100 + (image - 100) / (1 + (sigma / 50) ** 2)

    found = solve(Problem(A, b, Denoiser(shrunk), beta=100), ADMM(sigmas=[40] * 30))
    assert found.x == pytest.approx(solve(Problem(A, b, prior, beta=100)).x, abs=0.3)
    assert found.history["inner_iterations"].max() <= 2  # The first step of each is exact.


def test_our_denoiser_beats_total_variation_at_a_strength_near_the_best(blurred, psnr):
    A, b, truth = blurred
    result = solve(Problem(A, b, Denoiser()))
    assert result.converged
    assert "schedule" in result.message
    assert psnr(result, truth) > psnr(solve(Problem(A, b, variation(b.shape))), truth) + 0.5
    weaker, same, stronger = (
        solve(Problem(A, b, Denoiser(), beta=factor * result.beta)).x for factor in (0.5, 1, 2)
    )
    assert np.array_equal(same, result.x)
    assert max(psnr(weaker, truth), psnr(stronger, truth)) < psnr(result, truth) + 0.5
    roughness = [variation(b.shape).value(x) for x in (weaker, same, stronger)]
    assert roughness == sorted(roughness, reverse=True)


def test_a_foreign_denoiser_gets_its_strength_from_the_data(blurred, psnr):
    A, b, truth = blurred
    convex = psnr(solve(Problem(A, b, variation(b.shape))), truth)
    assert psnr(solve(Problem(A, b, Denoiser(chambolle))), truth) > convex - 0.8


def test_stripes_are_inpainted_within_bounds(psnr, rng):
    truth = 120 + 100 * np.sin(np.add.outer(np.arange(48), 0.6 * np.arange(48)))
    problem = Problem(None, truth, Denoiser(), weights=rng.random((48, 48)) < 0.4, beta=1)
    x = solve(problem.replace(bounds=(25, None))).x
    assert x.min() == 25
    assert psnr(x, truth) > psnr(solve(problem.replace(regularizer=variation((48, 48)))), truth) + 6


@pytest.mark.parametrize("function", [None, chambolle])
def test_a_complex_volume_is_recovered_from_half_its_spectrum(function, rng):
    shape = (8, 24, 24)
    truth = ndimage.gaussian_filter(rng.normal(size=shape) + 1j * rng.normal(size=shape), 2)
    kept = np.flatnonzero(
        (rng.random(shape) < 0.5).ravel() | (np.abs(np.fft.fftn(truth)).ravel() > 25)
    )
    transform = pylops.signalprocessing.FFTND(shape, axes=(0, 1, 2), norm="ortho")
    A = pylops.Restriction(truth.size, kept, dtype=complex) @ transform
    b = A @ truth.ravel() + rng.normal(0, 0.02, (kept.size, 2)) @ [1, 1j]
    x = solve(Problem(A, b, Denoiser(function), beta=0.02**2)).x
    assert np.linalg.norm(x - truth) < 0.7 * np.linalg.norm((A.H @ b).reshape(shape) - truth)


def test_with_the_identity_the_solution_is_the_denoised_image(photo, rng):
    noisy = photo[:48, :48] + rng.normal(0, 10, (48, 48))
    assert np.array_equal(
        solve(Problem(None, noisy, Denoiser(), sigma=10)).x, Denoiser()(noisy, 10)
    )
    assert np.array_equal(
        solve(Problem(None, noisy, Denoiser(chambolle), beta=49)).x, chambolle(noisy, 7)
    )


def test_a_flat_model_takes_its_shape_from_dims_or_the_start_or_else_warns(photo):
    A, image, shapes = scipy.sparse.eye_array(32 * 48), photo[30:62, 20:68], []

    def watched(image, sigma):
        shapes.append(image.shape)
        return image

    problem, once = Problem(A, image.ravel(), Denoiser(watched), beta=1), ADMM(sigmas=[1e4])
    solve(problem.replace(regularizer=Denoiser(watched, dims=(48, 32))), once)
    solve(problem, once, x0=np.zeros((2, 16, 48)))
    with pytest.warns(UserWarning, match=r"image of shape \(32, 48\)"):
        solve(problem, once)
    solve(problem.replace(data=np.sort(image.ravel())), once)
    assert shapes == [(48, 32), (2, 16, 48), (32, 48), (1536,)]


def test_a_large_problem_is_tried_on_tiles(rng):
    shapes = set()

    def smoothed(image, sigma):
        shapes.add(image.shape)
        return ndimage.gaussian_filter(image, sigma)

    truth = ndimage.gaussian_filter(rng.normal(0, 30, (450, 450)), 5)
    x = solve(Problem(None, truth + rng.normal(size=truth.shape), Denoiser(smoothed))).x
    assert shapes == {(64, 64), (450, 450)}
    assert np.std(x - truth) < 0.25


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda image, sigma: image[1:], ValueError, r"<lambda>.*shape \(63, 64\).*\(64, 64\)"),
        (lambda image, sigma: image * np.nan, ValueError, "<lambda>.*NaN"),
        (lambda image, sigma: None, TypeError, "returned None"),
    ],
)
def test_what_is_wrong_with_a_function_is_named(function, error, words, blurred):
    with pytest.raises(error, match=words):
        solve(Problem(*blurred[:2], Denoiser(function), beta=9))


def test_a_run_that_is_cut_short_or_blows_up_says_so(blurred, sparse):
    with pytest.warns(ConvergenceWarning, match="max_iter before the denoiser's schedule"):
        solve(Problem(*blurred[:2], Denoiser(chambolle), beta=9), ADMM(max_iter=2))
    with pytest.warns(ConvergenceWarning, match="do not come to agree"):
        solve(Problem(*blurred[:2], Denoiser(lambda image, sigma: 1.5 * image), beta=9))
    lasso = Problem(*sparse[:2], pyproximal.L1(), beta=0.1)
    with pytest.warns(ConvergenceWarning, match="max_iter before the optimality"):
        solve(lasso, ADMM(max_iter=2))
    assert solve(lasso, ADMM(tol=0, max_iter=7)).iterations == 7
    assert solve(lasso, callback=lambda result: result.iterations == 3).iterations == 3


def test_what_needs_a_derivative_or_a_value_refuses_a_denoiser(blurred):
    A, b, _ = blurred
    problem = Problem(A, b, variation(b.shape) + 2 * Denoiser(), beta=1)
    assert "+ 2 * Denoiser()" in repr(problem)
    calls = [lambda: problem.gradient(b), lambda: diffuse(b, Denoiser())]
    calls += [lambda: solve(problem, IRLS())]
    for call in calls:
        with pytest.raises(TypeError, match="no derivative"):
            call()
    with pytest.raises(TypeError, match="no value"):
        problem.value(b)
