"""The front door: check, start, choose β if it is not given, iterate."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd._kernels.threads import limited_to
from invgd._kernels.vectors import random_signs
from invgd.objective.problem import Flow, Problem
from invgd.objective.regularizer import Regularizer
from invgd.operators.nonlinear import NonlinearOperator
from invgd.solvers.beta.choice import with_beta_chosen
from invgd.solvers.derivatives import check_derivatives
from invgd.solvers.methods.admm import ADMM
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.descent import Descent
from invgd.solvers.methods.fused import fastest_run, require_suited
from invgd.solvers.methods.gradient_descent import GradientDescent
from invgd.solvers.methods.split_bregman import SplitBregman
from invgd.solvers.methods.user_function import FunctionSolver
from invgd.solvers.model_shape import with_model_shape
from invgd.solvers.optimality import optimality_of
from invgd.solvers.result import Result
from invgd.solvers.run import Solver, finish, report
from invgd.solvers.start import starting_model
from invgd.solvers.watch import Callback, watching

#: One of ours, or a function `(problem, x0)` that returns the model or yields successive ones.
AnySolver = Solver | Callable[[Problem, NDArray], Any]


def solve(
    problem: Problem,
    solver: AnySolver | None = None,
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
        solver: By default `AugmentedLagrangian()`, or `ADMM()` for a `Denoiser` or a
            `ProxOperator`. One of your own is a function `(problem, x0)`
            that returns the model or yields successive ones. It gets a problem whose β is a number,
            and a start in the model's shape.
        x0: The first model. By default the data, if they look like a model, else their
            back-projection at its best scale; for a nonlinear model, the regularizer's reference
            or zero. A real `x0` keeps the model real.
        callback: Called after each step with the `Result` so far. Returning `True` stops the run.
        progress: Show a progress bar.
        workers: The most threads to use; by default `INVGD_WORKERS`, or all cores.
        check_adjoint: Test each operator's adjoint, and a nonlinear one's Jacobian, first. Turn it
            off for one that is approximate on purpose.

    >>> from invgd import Problem, Quadratic, Regularizer
    >>> ridge = Regularizer(np.eye(2), Quadratic())
    >>> solve(Problem(np.diag([1.0, 3.0]), [2.0, 10.0], ridge, beta=1)).x.round(3)
    array([1., 3.])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    solver = checked_solver(solver) or (ADMM() if problem.proximal else AugmentedLagrangian())
    require_suited(solver, problem)
    with limited_to(workers), watching(callback, progress, solver) as watch:
        problem, finds_level = (
            with_model_shape(problem, x0),
            not isinstance(solver, Descent | SplitBregman),
        )
        start = starting_model(problem, x0, finds_level=finds_level)
        if check_adjoint:
            check_derivatives(problem, start)
        if x0 is None and isinstance(problem.operator, NonlinearOperator):
            _require_slope(problem, start)
        if isinstance(problem.beta, str):
            is_same = finds_level == (solver.tol > 0)
            of_trials = (
                start if is_same else starting_model(problem, x0, finds_level=solver.tol > 0)
            )
            problem = with_beta_chosen(problem, solver, of_trials, is_lenient=not check_adjoint)
            if problem.terms:  # Their weights may have changed.
                start = starting_model(problem, x0, finds_level=finds_level)
        run = fastest_run(solver, problem, start)
        run.is_lenient = not check_adjoint
        result = finish(run, watch)
        is_measurable = result.beta is not None and not problem.proximal
        if result.optimality is None and is_measurable and solver.tol:
            result = replace(result, optimality=optimality_of(problem, result.x))
    report(result, solver)
    return result


def _require_slope(problem: Problem, start: NDArray) -> None:
    if not np.any(problem.operator.linearised(start) @ random_signs(start.size)):
        raise ValueError("x0 is needed: at the default start the Jacobian is zero")


def iterate(
    problem: Problem,
    solver: AnySolver,
    x0: NDArray,
    *,
    callback: Callback | None = None,
    progress: bool | str = False,
    warn: bool = False,
    overwrite_x0: bool = False,
) -> Result:
    """Run a solver from `x0`, with none of the checks and choices of `solve`: for inner loops.

    β must be a number, and `x0` an array of the model's type. `progress` may name the bar, and
    `warn` says whether a run that does not converge raises a `ConvergenceWarning`.
    `overwrite_x0` saves a copy.
    """
    solver = checked_solver(solver)
    with watching(callback, progress, solver) as watch:
        result = finish(
            fastest_run(solver, problem, x0.ravel() if overwrite_x0 else x0.flatten()), watch
        )
    if warn:
        report(result, solver)
    return result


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
        Flow(image, regularizer), solver, callback=callback, progress=progress, workers=workers
    )


def checked_solver(solver: Any) -> Any:
    """A `Solver`, or `None`."""
    if solver is None or isinstance(solver, Solver):
        return solver
    if inspect.isclass(solver) or not callable(solver):
        raise TypeError(
            f"solver must be one of ours, such as NonlinearCG(), or a function (problem, x0), "
            f"got {solver!r}"
        )
    return FunctionSolver(function=solver)
