"""Problems on which the path or the run must not stay where it began."""

import first_kind
import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data, transform

from invgd import Huber, Problem, Regularizer, Tukey, solve
from invgd.operators import Gradient, Radon

PHANTOM = transform.resize(data.shepp_logan_phantom(), (48, 48), order=0, anti_aliasing=False)
TV = Regularizer(Gradient(PHANTOM.shape), Huber())


def error(x):
    return np.linalg.norm(x - PHANTOM) / np.linalg.norm(PHANTOM)


def test_tukeys_loss_does_not_cut_off_the_bright_rim_with_the_outliers(rng):
    A = Radon(PHANTOM.shape, np.arange(40) * 4.5)
    b = rng.normal(A @ PHANTOM, 0.1) + (rng.random(A.dimsd) < 0.05) * rng.uniform(5, 30, A.dimsd)
    assert error(solve(Problem(A, b, TV, loss=Tukey())).x) < 0.15  # Without the rim it is over 0.5.


def test_tukeys_loss_finds_a_line_whose_outliers_all_lie_above_it(rng):
    A = np.c_[np.ones(60), np.linspace(0, 1, 60)]
    b = rng.normal(A @ [50, 3], 0.05) + 40 * (np.arange(60) % 5 == 0)
    assert_allclose(solve(Problem(A, b, loss=Tukey(0.1))).x, [50, 3], atol=0.1)


@pytest.mark.filterwarnings("error")
def test_faint_noise_of_a_known_level_is_fitted_and_not_doubted(rng):
    A = Radon(PHANTOM.shape, np.arange(30) * 6)
    assert error(solve(Problem(A, rng.normal(A @ PHANTOM, 1e-3), TV, sigma=1e-3)).x) < 0.01


def test_a_run_that_drifts_is_finished_by_newton(rng):
    A, truth = first_kind.PROBLEMS["heat"](450)
    problem = Problem(
        A, rng.normal(A @ truth, 5e-4), Regularizer(Gradient(450), Huber(1e-5)), beta=1e-6
    )
    found = solve(problem)
    pull = problem.beta * np.linalg.norm(problem.regularizer.gradient(found.x))
    assert np.linalg.norm(problem.gradient(found.x)) < 0.01 * pull
