"""The paper's numbers, in its units, on its images."""

import numpy as np
import pytest

from invgd import Huber, Problem, Regularizer, Tukey, diffuse, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import IRLS, GradientDescent, estimate_beta

GRADIENT = Gradient((256, 256), spacing=1 / 256)
HUBER = Regularizer(GRADIENT, Huber())


@pytest.mark.parametrize("seed", range(4))
def test_cameraman(reference, seed):
    noisy = reference("images/cameraman.png") + np.random.default_rng(seed).normal(
        0, 20, (256, 256)
    )

    def misfit(result):
        return np.sqrt(np.mean((result.x - noisy) ** 2))

    smoothed = diffuse(noisy, HUBER, GradientDescent("sd", tol=0, max_iter=21))
    beta = estimate_beta(smoothed, noisy, HUBER)
    implicit = solve(Problem(None, noisy, HUBER, beta=beta), IRLS(tol=0, max_iter=3), x0=smoothed)
    tukey = Regularizer(GRADIENT, Tukey())
    sharpened = diffuse(smoothed, tukey, GradientDescent("sd", tol=0, max_iter=10))
    assert smoothed.history["misfit"][-1] == pytest.approx(misfit(smoothed))
    assert misfit(smoothed) == pytest.approx(18.93, rel=0.03)
    assert beta == pytest.approx(0.15, rel=0.1)
    assert misfit(implicit) == pytest.approx(22.67, rel=0.03)
    assert misfit(sharpened) == pytest.approx(19.66, rel=0.03)


@pytest.mark.parametrize(("beta", "share"), [(1e-4, 1 / 2), (1e-5, 1 / 5)])
def test_boat(reference, rng, psnr, beta, share):
    boat = reference("images/boat.png").reshape(256, 2, 256, 2).mean(axis=(1, 3))
    blur = Blur(boat.shape, psf.motion(15, 30))
    problem = Problem(blur, blur @ boat + rng.normal(size=boat.shape), HUBER, beta=beta)
    steepest = solve(problem, GradientDescent("sd"))
    for step in ("lsd", "hlsd"):
        lagged = solve(problem, GradientDescent(step))
        assert lagged.iterations <= share * steepest.iterations
        if beta == 1e-4:
            assert psnr(lagged, boat) == pytest.approx(psnr(steepest, boat), abs=0.3)
            assert psnr(lagged, boat) >= psnr(problem.data, boat) + 6
