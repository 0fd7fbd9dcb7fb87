import logging

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from invgd import ConvergenceWarning, Huber, Problem, Quadratic, Regularizer, diffuse, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import IRLS, GradientDescent, NonlinearCG

SHAPE = (10, 12)
BLUR = Blur(SHAPE, psf.motion(4, 30))
SMOOTH = Regularizer(Gradient(SHAPE), Quadratic())
DATA = np.random.default_rng(0).normal(5, 1, SHAPE)
PROBLEM = Problem(BLUR, DATA, SMOOTH, beta=0.05)
HESSIAN = (BLUR.H @ BLUR + 0.05 * SMOOTH.diffusion(DATA)).todense()
TARGET = BLUR.rmatvec(DATA.ravel())
MINIMISER = np.linalg.solve(HESSIAN, TARGET).reshape(SHAPE)
SOLVERS = [GradientDescent("sd"), GradientDescent(), GradientDescent(0.1), NonlinearCG(), IRLS()]


@pytest.mark.parametrize(
    ("step", "taken"), [("sd", [0, 1, 2, 3]), ("lsd", [0, 0, 1, 2]), ("hlsd", [0, 0, 2, 2])]
)
def test_step_rules_are_the_papers(step, taken):
    x, exact = DATA.ravel(), []
    for index in taken:
        gradient = HESSIAN @ x - TARGET
        exact.append(gradient @ gradient / (gradient @ HESSIAN @ gradient))
        before, x = x, x - exact[index] * gradient
    result = solve(PROBLEM, GradientDescent(step, tol=0, max_iter=4))
    assert_allclose(result.x.ravel(), x)
    assert_allclose(result.history["step"], np.take(exact, taken))
    assert result.history["misfit"][-1] == pytest.approx(
        np.sqrt(np.mean((BLUR @ x - DATA.ravel()) ** 2))
    )
    assert result.history["change"][-1] == pytest.approx(
        np.linalg.norm(x - before) / np.linalg.norm(x)
    )


def test_cg_on_a_quadratic_is_linear_cg():
    expected, _ = scipy.sparse.linalg.cg(HESSIAN, TARGET, DATA.ravel(), rtol=0, maxiter=6)
    for stretch in (False, True):
        result = solve(PROBLEM, NonlinearCG(tol=0, max_iter=6, stretch=stretch))
        assert_allclose(result.x.ravel(), expected)


def test_an_exact_preconditioner_solves_in_one_step():
    for kind in (GradientDescent, NonlinearCG, IRLS):
        solver = kind(tol=0, max_iter=1, preconditioner=np.linalg.inv(HESSIAN))
        assert_allclose(solve(PROBLEM, solver).x, MINIMISER)


@pytest.mark.parametrize("factor", [1e-9, 1e4, 1e30])
def test_one_freak_step_neither_ends_nor_ruins_the_run(factor):
    solver = GradientDescent(lambda exact: exact[-1] * (factor if len(exact) == 3 else 1), tol=1e-7)
    assert_allclose(solve(PROBLEM, solver).x, MINIMISER, atol=1e-3)


@pytest.mark.parametrize("step", [3.0, 1e30])
def test_a_constant_step_that_blows_up_is_caught(step):
    with pytest.warns(ConvergenceWarning, match="diverged: the step is too long"):
        result = solve(PROBLEM, GradientDescent(step))
    assert not result.converged
    assert np.abs(result.x).max() < 100


def test_running_out_of_steps_warns_at_the_caller():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        assert not solve(PROBLEM, GradientDescent(max_iter=2)).converged
    assert caught[0].filename == __file__


@pytest.mark.parametrize("solver", [*SOLVERS, IRLS(preconditioner="amg")], ids=repr)
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_flat_image_ends_cleanly(solver, level):
    flat, tv = np.full(SHAPE, level), Regularizer(Gradient(SHAPE), Huber())
    blurred = solve(Problem(BLUR, flat, tv, beta=1), solver)
    for result in (diffuse(flat, tv, solver), blurred):
        assert result.converged
        assert_allclose(result.x, level, atol=1e-9)


def test_a_flat_start_does_not_stall(photo, psnr):
    problem = Problem(None, photo, Regularizer(Gradient(photo.shape), Huber()), beta=1)
    assert psnr(solve(problem, GradientDescent(), x0=np.full(photo.shape, 100.0)), photo) > 35


def test_callback_sees_each_step_and_can_stop():
    seen = []
    result = solve(
        PROBLEM, GradientDescent(), callback=lambda r: seen.append(r) or r.iterations == 3
    )
    assert (result.iterations, result.converged) == (3, False)
    assert "callback" in result.message
    assert_allclose(seen[1].x, solve(PROBLEM, GradientDescent(tol=0, max_iter=2)).x)


def test_inputs_are_left_alone():
    data, start = DATA.copy(), DATA + 1
    for operator in (None, pylops.Identity(SHAPE), BLUR):
        solve(Problem(operator, data, SMOOTH, beta=1, bounds=(5, None)), x0=start)
    assert_array_equal(data, DATA)
    assert_array_equal(start, DATA + 1)


def test_default_start_is_the_best_scaled_back_projection(rng):
    matrix, data = 100 * rng.normal(size=(40, 120)), rng.normal(size=40)
    start = solve(Problem(matrix, data, SMOOTH, beta=1), GradientDescent(tol=0, max_iter=0)).x
    projection = matrix.T @ data
    scale = np.linalg.lstsq((matrix @ projection)[:, None], data)[0]
    assert_allclose(start, (scale * projection).reshape(SHAPE))


def test_a_wrong_adjoint_is_named_unless_deliberate():
    unmatched = pylops.FunctionOperator(BLUR.matvec, lambda y: 1.05 * BLUR.rmatvec(y), 120, 120)
    problem = Problem(unmatched, DATA, SMOOTH, beta=0.05)
    with pytest.raises(ValueError, match=r"adjoint of operator is wrong.*check_adjoint=False"):
        solve(problem)
    with pytest.raises(ValueError, match="adjoint of the regularizer's operator"):
        solve(Problem(None, DATA, Regularizer(unmatched, Huber()), beta=1))
    assert_allclose(solve(problem, check_adjoint=False).x, MINIMISER, atol=0.2)


def test_a_penalty_with_unusable_weights_is_named():
    class Absolute:
        value = staticmethod(lambda s: s)
        weight = staticmethod(lambda s: 1 / s)

    with pytest.raises(ValueError, match=r"Absolute.weight\(s\).*at s = 0"):
        diffuse(DATA, Regularizer(Gradient(SHAPE), Absolute()))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: GradientDescent("bb"), "step must be one of"),
        (lambda: GradientDescent(-1.0), "step"),
        (lambda: GradientDescent(momentum=0.5), "constant step"),
        (lambda: NonlinearCG(tol=-1), "tol"),
        (lambda: IRLS(preconditioner="ilu"), "preconditioner"),
        (lambda: IRLS(inner_tol=1), "inner_tol"),
        (lambda: solve(PROBLEM, "lsd"), "solver"),
        (lambda: solve(PROBLEM, x0=np.ones(5)), "x0"),
        (lambda: solve(PROBLEM, IRLS(preconditioner=np.eye(3))), "preconditioner"),
        (lambda: solve(PROBLEM, GradientDescent(lambda exact: -1)), "step rule"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_silent_but_for_logging_and_progress(capsys, caplog):
    with caplog.at_level(logging.INFO, "invgd"):
        solve(PROBLEM)
    assert capsys.readouterr() == ("", "")
    assert "AugmentedLagrangian" in caplog.text
    solve(PROBLEM, progress=True)
    assert "steps" in capsys.readouterr().err


def test_result_in_a_notebook():
    result = solve(PROBLEM, GradientDescent(tol=0, max_iter=2))
    assert np.asarray(result) is result.x
    assert repr(result) == "Result(x 10×12 float64, 2 steps, beta=0.05: took the steps asked for)"
    figure = result.plot()
    assert_allclose(figure.axes[-1].lines[0].get_ydata(), result.history["step"])
    plt.close(figure)
