import numpy as np
import pylops
import pytest
import scenes

from invgd import Huber, Problem, Quadratic, Regularizer, Tukey, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import NonlinearCG, beta_path, estimate_beta

SHAPE = (64, 64)
TV = Regularizer(Gradient(SHAPE), Huber())
BLUR = Blur(SHAPE, psf.gaussian(7, 1.2))


@pytest.fixture
def truth(photo):
    return photo[::2, ::2]


def make_case(name, truth, rng):
    """Operator, data and options, with noise of 8 grey levels."""
    noise = rng.normal(0, 8, SHAPE)
    if name == "fourier":
        radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
        kept = np.flatnonzero(rng.random(SHAPE) < 1 / (1 + (radius / 0.2) ** 2))
        operator = pylops.Restriction(64**2, kept, dtype=complex) @ pylops.signalprocessing.FFT2D(
            SHAPE
        )
        return (
            operator,
            operator @ truth.ravel() + (noise + 1j * noise.T).ravel()[: kept.size] / 2**0.5,
            {},
        )
    if name == "weighted":
        weights = rng.choice([0, 0.25, 4], SHAPE)
        return None, truth + noise / np.sqrt(np.maximum(weights, 0.25)), {"weights": weights}
    if name == "bounded":
        return BLUR, BLUR @ truth + noise, {"bounds": (truth.min(), truth.max())}
    return (None, truth + noise, {}) if name == "identity" else (BLUR, BLUR @ truth + noise, {})


def best_psnr(psnr, truth, beta, *arguments, **options):
    problems = (Problem(*arguments, beta=beta * f, **options) for f in (0.25, 0.5, 0.7, 1.4, 2, 4))
    return max(psnr(solve(problem), truth) for problem in problems)


CASES = pytest.mark.parametrize("name", ["identity", "blur", "fourier", "weighted", "bounded"])


@CASES
@pytest.mark.parametrize("sigma", [8.0, None])
def test_auto_is_near_the_best_beta_and_can_be_passed_back(name, sigma, truth, rng, psnr):
    operator, data, options = make_case(name, truth, rng)
    result = solve(Problem(operator, data, TV, sigma=sigma, **options))
    assert (
        psnr(result, truth)
        > best_psnr(psnr, truth, result.beta, operator, data, TV, **options) - 0.5
    )
    # A fit to few Fourier samples passes almost through them, which leaves little noise to see.
    assert result.sigma == pytest.approx(8, rel=0.5 if name == "fourier" else 0.2)
    again = solve(Problem(operator, data, TV, beta=result.beta, sigma=result.sigma, **options))
    assert np.linalg.norm(again.x - result.x) < 0.01 * np.linalg.norm(result.x - result.x.mean())


@CASES
def test_discrepancy_matches_the_noise(name, truth, rng):
    operator, data, options = make_case(name, truth, rng)
    result = solve(Problem(operator, data, TV, beta="discrepancy", sigma=8, **options))
    assert 8 < result.history["misfit"][-1] < 1.02 * 8


def test_poisson(truth, rng, psnr):
    counts = rng.poisson(BLUR @ truth).astype(float)
    result = solve(Problem(BLUR, counts, TV, loss="poisson"))
    assert (
        psnr(result, truth)
        > best_psnr(psnr, truth, result.beta, BLUR, counts, TV, loss="poisson") - 0.5
    )
    matched = solve(Problem(BLUR, counts, TV, loss="poisson", beta="discrepancy"))
    assert matched.history["misfit"][-1] ** 2 == pytest.approx(counts.mean(), rel=0.04)


@pytest.mark.parametrize(("loss", "gain"), [(Huber(), 5), (Tukey(), 1)])
def test_robust_loss(photo, rng, psnr, loss, gain):
    spoilt = np.where(rng.random(photo.shape) < 0.2, rng.choice([0, 255], photo.shape), photo)
    tv = Regularizer(Gradient(photo.shape), Huber())
    robust = solve(Problem(None, spoilt, tv, loss=loss))
    squares = [solve(Problem(None, spoilt, tv, beta=beta)) for beta in (40, 60, 90)]
    assert psnr(robust, photo) > max(psnr(result, photo) for result in squares) + gain


@pytest.mark.parametrize("blurred", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_large_problems_are_sampled(photo, rng, psnr, blurred):
    truth = np.tile(photo, (5, 5)).astype(np.float32)
    operator = Blur(truth.shape, psf.disk(2)) if blurred else None
    data = (operator @ truth if blurred else truth) + rng.normal(0, 8, truth.shape).astype("f")
    tv = Regularizer(Gradient(truth.shape), Huber(1))
    problem = Problem(operator, data, tv, sigma=8)
    result = solve(problem)
    assert result.path.size < data.size / 3
    assert psnr(result, truth) > best_psnr(psnr, truth, result.beta, operator, data, tv) - 0.2


def test_when_beta_cannot_be_chosen(truth):
    with pytest.raises(ValueError, match="give sigma"):
        solve(Problem(np.eye(3), [1.0, 2, 4], Regularizer(Gradient(3), Huber())))
    with pytest.raises(ValueError, match="robust loss"):
        solve(Problem(None, truth, TV, loss=Huber(), beta="discrepancy"))
    smooth = Regularizer(Gradient(SHAPE), Quadratic())
    with pytest.warns(UserWarning, match="check sigma"):
        solve(Problem(None, truth, smooth, beta="discrepancy", sigma=1000))


def test_the_papers_formula_recovers_the_beta_of_a_minimiser(truth):
    tv = Regularizer(Gradient(SHAPE), Huber(2))
    x = solve(Problem(None, truth, tv, beta=7), NonlinearCG(tol=1e-9)).x
    assert estimate_beta(x, truth, tv) == pytest.approx(7, rel=1e-5)


def test_path_trades_misfit_for_penalty(truth, rng):
    data = BLUR @ truth + rng.normal(0, 8, SHAPE)
    path = beta_path(Problem(BLUR, data, Regularizer(Gradient(SHAPE), Huber(2))))
    assert np.all(np.diff(path.misfit) > 0)
    assert np.all(np.diff(path.penalty) < 0)
    assert path.misfit[3] == pytest.approx(np.sqrt(np.mean((BLUR @ path.results[3].x - data) ** 2)))


@pytest.mark.filterwarnings("ignore:.*noisier than photon counts")
@pytest.mark.slow
@pytest.mark.parametrize(("gain", "offset", "read"), [(4, 0, 0), (0.25, 0, 0), (3.7, 100, 2)])
def test_the_poisson_loss_takes_a_cameras_units(rng, gain, offset, read):
    truth = scenes.cells(rng, 96)
    blur = Blur(truth.shape, psf.gaussian(11, 1.5), boundary="reflect")
    counts = rng.poisson(blur @ truth)

    def error(data, gain, offset):
        tv = Regularizer(Gradient(truth.shape), Huber(float(gain)))
        x = solve(Problem(blur, data, tv, loss="poisson")).x
        return np.std((x - offset) / gain - truth)

    in_camera = rng.normal(gain * counts + offset, read)
    assert (
        error(in_camera, gain, offset) < 1.15 * error(counts, 1, 0) < 0.8 * np.std(counts - truth)
    )
