"""`SplitBregman` and `ScaledDescent`, each on the problems that it is for."""

import numpy as np
import pylops
import pytest

from invgd import Huber, Problem, Regularizer, Tukey, deblur, psf, solve
from invgd.operators import Blur, Gradient, Hessian
from invgd.solvers import NonlinearCG, ScaledDescent, SplitBregman


@pytest.mark.parametrize("kind", ["blur", "weighted colour", "fourier"])
def test_split_bregman_finds_the_minimiser(kind, photo, rng):
    truth, weights, options = photo[30:54, 30:60], None, {}
    A = Blur(truth.shape, psf.gaussian(5, 1))
    if kind == "weighted colour":
        truth, options = (
            np.stack([truth, truth**2 / 255]),
            {"channel_axis": 0, "channel_weights": [1, 2]},
        )
        A, weights = Blur(truth.shape, A.psf[None]), rng.uniform(0.5, 1.5, truth.size)
    elif kind == "fourier":
        kept = np.flatnonzero(np.r_[True, rng.random(truth.size - 1) < 0.6])
        A = pylops.Restriction(truth.size, kept, dtype=complex) @ pylops.signalprocessing.FFT2D(
            truth.shape
        )
    edges, bends = (
        Regularizer(each(truth.shape, axes=(-2, -1)), Huber(1.0), **options)
        for each in (Gradient, Hessian)
    )
    b = (A @ truth.ravel()).ravel() + rng.normal(0, 2, A.shape[0])
    problem = Problem(A, b, edges + 0.3 * bends, beta=0.5, weights=weights)
    result = solve(problem, SplitBregman(tol=1e-6, max_iter=3000))
    assert result.optimality < 0.01
    assert result.history["objective"][-1] == pytest.approx(problem.value(result.x))
    assert np.linalg.norm(problem.gradient(result.x)) < 0.01 * np.linalg.norm(
        edges.gradient(result.x)
    )


def test_periodic_deblurring_takes_fewer_steps_than_cg_to_the_same_quality(photo, psnr, rng):
    kernel = psf.motion(9, 30)
    image = (Blur(photo.shape, kernel) @ photo + rng.normal(0, 2, photo.shape)).astype(np.float32)
    ours, by_cg = (
        deblur(image, kernel, boundary="periodic", beta=0.15, noise="white", solver=solver)
        for solver in (None, NonlinearCG(tol=1e-3, preconditioner="fourier", stretch=True))
    )
    assert ours.iterations < 0.7 * by_cg.iterations
    assert psnr(ours, photo) > psnr(by_cg, photo) - 0.1


@pytest.fixture
def beads(rng):
    truth = np.where(rng.random((40, 40)) < 0.01, 3000.0, 1.0)
    A = Blur(truth.shape, psf.gaussian(11, 1.5))
    return Problem(A, rng.poisson(A @ truth) * 1.0, loss="poisson")


def lucy(problem, x, count):
    A = problem.operator
    for _ in range(count):
        x = x * (A.H @ (problem.data / (A @ x)))
    return x


def test_steps_of_one_are_richardson_and_lucys(beads):
    beads = beads.replace(data=beads.data + 50)  # No step then takes nine tenths of the light.
    start = np.full((40, 40), 80.0)
    found = solve(beads, ScaledDescent(tol=0, max_iter=5, steps=[1]), x0=start).x
    assert found == pytest.approx(lucy(beads, start, 5), rel=1e-6)


def test_lagged_steps_get_as_far_as_four_times_as_many_of_those(beads):
    start = lucy(beads, np.ones((40, 40)), 1) + 1
    result = solve(beads, ScaledDescent(tol=0, max_iter=25), x0=start)
    assert result.x.min() > 0
    assert beads.value(result.x) < beads.value(lucy(beads, start, 100))


def test_each_refuses_what_it_is_not_for(beads):
    with pytest.raises(ValueError, match="SplitBregman needs least squares"):
        solve(
            Problem(None, beads.data, Regularizer(Gradient((40, 40)), Tukey()), beta=1),
            SplitBregman(),
        )
    for problem in beads.replace(loss=None), beads.replace(bounds=(0, 9)):
        with pytest.raises(ValueError, match="ScaledDescent needs"):
            solve(problem, ScaledDescent())
