"""The front door: check, start, choose β if it is not given, iterate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._kernels.threads import limited_to
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.solvers._descent import GradientDescent, NonlinearCG
from invgd.solvers._driver import Solver, Watch, iterate, report
from invgd.solvers._irls import IRLS
from invgd.solvers._result import Result
from invgd.solvers._start import check_adjoints, starting_model
from invgd.solvers._watch import Callback, watching
from invgd.solvers.beta.sample import sampled
from invgd.solvers.beta.search import choose_beta, first_guess, with_noise_level

_TRIAL_STEPS = 100


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    x0: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    workers: int | None = None,
    check_adjoint: bool = True,
) -> Result:
    """Minimise a problem, choosing β first if the problem leaves it open.

    Args:
        problem: What to minimise.
        solver: By default, preconditioned `NonlinearCG`, or `IRLS` where the operator is the
            identity and the data term is weighted or robust.
        x0: The first model. By default the data, if they look like a model, else their
            back-projection at its best scale. A real `x0` keeps the model real.
        callback: Called after each step with the `Result` so far. Returning `True` stops the run.
        progress: Show a progress bar.
        workers: The most threads to use; by default `INVGD_WORKERS`, or all cores.
        check_adjoint: Test each operator's adjoint first. Turn it off for a pair that is
            unmatched on purpose.

    >>> from invgd import Problem, Quadratic, Regularizer
    >>> ridge = Regularizer(np.eye(2), Quadratic())
    >>> solve(Problem(np.diag([1.0, 3.0]), [2.0, 10.0], ridge, beta=1)).x.round(3)
    array([1., 3.])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    solver = checked_solver(solver) or default_solver(problem)
    with limited_to(workers), watching(callback, progress, solver) as watch:
        start = starting_model(problem, x0)
        if check_adjoint:
            check_adjoints(problem, start.dtype)

        if isinstance(problem.beta, str):
            problem = _with_beta_chosen(problem, solver, start, lenient=not check_adjoint)
        result = run(problem, solver, start, watch, lenient=not check_adjoint)
    report(result, solver)
    return result


def _with_beta_chosen(problem: Problem, solver: Solver, start: NDArray, lenient: bool) -> Problem:
    small = with_noise_level(problem)
    if solver.preconditioner is None or isinstance(solver.preconditioner, str):
        small, start = sampled(small, start)  # A user's preconditioner fits only the whole.

    def fit(trial: Problem, nearby: NDArray | None) -> NDArray:
        if solver.tol == 0:  # A fixed number of steps is itself part of the regularisation.
            return run(trial, solver, start.copy(), None, lenient).x
        quick = solver
        if problem.beta == "auto":  # Each trial goes on from the last, and a minimum is forgiving.
            steps = _TRIAL_STEPS * (2 if nearby is None else 1)
            quick = replace(solver, tol=3 * solver.tol, max_iter=min(solver.max_iter, steps))
        return run(trial, quick, (start if nearby is None else nearby).flatten(), None, lenient).x

    beta, sigma = choose_beta(small, fit, first_guess(small, start))
    return problem._with(beta=beta, sigma=sigma if problem.sigma is None else problem.sigma)


def diffuse(
    image: ArrayLike,
    regularizer: Regularizer,
    solver: Solver | None = None,
    *,
    callback: Callback | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Result:
    """Descend on the regularizer alone from `image`: the paper's diffusion, with no β.

    Run for ever it would flatten the image, so the solver's stop sets the smoothing. The default
    is `GradientDescent("sd", tol=1e-3)`. The history's `misfit` is the distance from `image`. The
    other arguments are those of `solve`.
    """
    solver = checked_solver(solver) or GradientDescent("sd", tol=1e-3)
    return solve(
        flow(image, regularizer), solver, callback=callback, progress=progress, workers=workers
    )


def flow(image: ArrayLike, regularizer: Regularizer) -> Problem:
    if np.ma.is_masked(image):
        raise ValueError("image has masked values, which a diffusion cannot honour: use denoise")
    check.finite_array("image", image, allow_complex=True)
    return Problem(None, image, regularizer)._with(beta=math.inf)


def run(
    problem: Problem,
    solver: Solver,
    start: NDArray,
    watch: Watch | None = None,
    lenient: bool = False,
) -> Result:
    """Iterate on `start`, in place, with no checks and no warnings."""
    return iterate(solver._state(problem, start), solver, watch, lenient)


def checked_solver(solver: Any) -> Solver | None:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be GradientDescent(), NonlinearCG() or IRLS(), got {solver!r}"
        )
    return solver


def default_solver(problem: Problem) -> Solver:
    if problem.operator is None and (problem.weights is not None or problem.loss is not None):
        return IRLS(max_iter=500)
    return NonlinearCG(tol=2e-5, max_iter=3000, preconditioner="auto", stretch=True)
