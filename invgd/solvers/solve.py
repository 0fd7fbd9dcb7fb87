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
from invgd.solvers.beta.choice import Search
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
from invgd.solvers.products import counted
from invgd.solvers.result import Result
from invgd.solvers.run import History, Run, Solver, finish, report
from invgd.solvers.start import starting_model
from invgd.solvers.stopping import BARELY_DETERMINED
from invgd.solvers.watch import Callback, watching

_SAFE_RANGE = 1e-12, 1e12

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
            With the default solvers it also sees the steps that choose β.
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
    precision = problem.data.real.dtype
    problem, products = counted(_in_safe_precision(problem))
    with limited_to(workers), watching(callback, progress, solver, products) as watch:
        problem = with_model_shape(problem, x0)
        start = starting_model(problem, x0, finds_level=_finds_level(problem, solver))
        if check_adjoint:
            check_derivatives(problem, start)
        if x0 is None and isinstance(problem.operator, NonlinearOperator):
            _require_slope(problem, start)
        run: Run | None = None
        earlier: History = {}
        if isinstance(problem.beta, str):
            search = Search(problem, solver, start, is_lenient=not check_adjoint)
            is_shown = search.is_by_the_solver
            result = finish(search, watch if is_shown else lambda beta, _: watch(beta, None))
            if result.was_stopped:
                return _as_given(result, precision, products())
            problem, run = search.problem, search.warm_run()
            earlier = search.history if is_shown else {}
            if run is None:  # It starts as it would if β had been given.
                start = starting_model(problem, x0, finds_level=_finds_level(problem, solver))
        run = run or fastest_run(solver, problem, start)
        run.is_lenient, run.earlier = not check_adjoint, earlier
        result = finish(run, watch)
        if result.message == BARELY_DETERMINED.message and (sequel := solver.sequel(run)):
            sequel.earlier = {name: each.tolist() for name, each in result.history.items()}
            result = finish(sequel, watch)
        is_measurable = result.beta is not None and not problem.proximal
        if result.optimality is None and is_measurable and solver.tol:
            result = replace(result, optimality=optimality_of(problem, result.x))
    result = _as_given(result, precision, products())
    report(result, solver)
    return result


def _finds_level(problem: Problem, solver: Solver) -> bool:
    """The paper's methods start from the data, or their back-projection alone."""
    is_ours_first = isinstance(problem.beta, str) and solver.tol > 0
    return is_ours_first or not isinstance(solver, Descent | SplitBregman)


def _in_safe_precision(problem: Problem) -> Problem:
    """Single precision cannot hold the squares of very large or very small data."""
    peak = float(np.abs(problem.data).max())
    if problem.data.real.dtype == float or peak == 0 or _SAFE_RANGE[0] < peak < _SAFE_RANGE[1]:
        return problem
    sets = [each.data for each in problem.terms or [problem]]
    double = [data.astype(np.result_type(data, float)) for data in sets]
    return problem.replace(data=double if problem.terms else double[0])


def _as_given(result: Result, precision: np.dtype, products: int) -> Result:
    dtype = np.result_type(precision, 1j if np.iscomplexobj(result.x) else 1.0)
    return replace(result, x=result.x.astype(dtype, copy=False), products=products)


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
    problem, products = counted(problem)
    with watching(callback, progress, solver, products) as watch:
        result = finish(
            fastest_run(solver, problem, x0.ravel() if overwrite_x0 else x0.flatten()), watch
        )
    if warn:
        report(result, solver)
    return replace(result, products=products())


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
