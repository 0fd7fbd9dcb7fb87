"""The front door: check, start, choose β if it is not given, iterate."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._kernels.threads import limited_to
from invgd._kernels.vectors import random_signs
from invgd.objective.betas import is_rule
from invgd.objective.problem import Flow, Problem
from invgd.objective.regularizer import Regularizer
from invgd.operators.nonlinear import NonlinearOperator
from invgd.solvers.beta.path import folded
from invgd.solvers.beta.rules import is_belied
from invgd.solvers.constraints import obeying
from invgd.solvers.convex_start import convex_start
from invgd.solvers.derivatives import check_derivatives
from invgd.solvers.methods.admm import ADMM
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.descent import Descent
from invgd.solvers.methods.fused import fastest_run, require_suited
from invgd.solvers.methods.gradient_descent import GradientDescent
from invgd.solvers.methods.split_bregman import SplitBregman
from invgd.solvers.methods.user_function import FunctionSolver
from invgd.solvers.model_shape import with_model_shape
from invgd.solvers.named import as_plain, doubts_of_lost
from invgd.solvers.optimality import optimality_of
from invgd.solvers.products import counted
from invgd.solvers.residual import in_data_shape, noise_of_fit, residual_at, weighted
from invgd.solvers.result import STOPPED, Result, measured_later
from invgd.solvers.run import Solver, Watch, finish, report
from invgd.solvers.search import Search, Stopped, fit_for
from invgd.solvers.start import starting_model
from invgd.solvers.stopping import Ending
from invgd.solvers.watch import Callback, Meter, watching

_STEPS_TO_REFUSE = 200
# If the solution is far from the path, the fits along that were cut short, and get more steps.
_PATIENCES = 1, 4

#: One of ours, or a function `(problem, x0)` that returns the model or yields successive ones.
AnySolver = Solver | Callable[[Problem, NDArray], Any]


def solve(
    problem: Problem,
    solver: AnySolver | None = None,
    *,
    x0: Any = None,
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
            or zero. A real `x0` keeps the model real. For several unknowns, a dict.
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
    given, (stated, products) = problem, counted(problem)
    meter = Meter(products)
    with limited_to(workers):
        problem, x0 = as_plain(_in_safe_precision(stated), x0)
        problem = with_model_shape(problem, x0)
        shown = functools.partial(_as_stated, given, problem, meter)
        with watching(callback, progress, solver, meter, shown) as watch:
            result, later = _solved(problem, solver, x0, watch, check_adjoint)
        if stated.is_whitened and result.residual is not None:
            raw, x = stated.replace(sigma=None, covariance=None), shown(result).x
            x = raw.unknowns.joined(x) if raw.unknowns else x
            result = replace(result, residual=in_data_shape(raw, residual_at(raw, x)))
    if is_rule(problem.beta) and not result.was_stopped:
        for doubt in doubts_of_lost(problem, result):
            check.warn(doubt)
    result = shown(result)
    report(result, solver)
    names = ["freedom", "score"] + ["sigma"] * (result.sigma is None and given.loss != "poisson")
    return result if later is None else measured_later(result, later, names)


def _solved(
    problem: Problem, solver: Solver, x0: Any, watch: Watch, is_checked: bool
) -> tuple[Result, Callable[[], dict[str, Any]] | None]:
    """The result, and a way to measure its figures if the choice of β has not."""
    start = starting_model(problem, x0, finds_level=_finds_level(problem, solver))
    if is_checked:
        check_derivatives(problem, start)
    if x0 is None and isinstance(problem.operator, NonlinearOperator):
        _require_slope(problem, start)
    if problem.proximal:  # Constraints that contradict each other end here.
        obeying(problem, start, _STEPS_TO_REFUSE)
    is_wanted = x0 is None and isinstance(solver, AugmentedLagrangian) and solver.tol > 0
    problem, convex = convex_start(problem, solver, start, lambda b, _: watch(b, None), is_wanted)
    x0, start = (x0, start) if convex is None else (convex, convex)

    search = Search(problem, solver, start, watch, is_lenient=not is_checked)
    for patience in _PATIENCES:
        try:
            choice = search.choice(patience)
        except Stopped:
            return search.result(Ending(STOPPED)), None
        # Where there are several minima, it must find the one that it would if β had been given.
        problem, warm = choice.problem, choice.run if convex is None else None
        if warm is None and is_rule(search.problem.beta):
            start = starting_model(problem, x0, finds_level=_finds_level(problem, solver))
        fit = fit_for(problem, solver, None if solver.tol else start.copy(), not is_checked)
        run = warm or fastest_run(solver, problem, start)
        run.is_lenient, run.earlier = not is_checked, search.history
        result = replace(finish(run, watch), **choice.figures)
        if not (
            warm and result.path and result.converged and is_belied(result.path, folded(result.x))
        ):
            break
        search.history.update({name: each.tolist() for name, each in result.history.items()})
    for doubt in choice.doubts:
        check.warn(doubt)
    result, levelled = _completed(result, problem, solver), choice.levelled
    if result.path or result.beta is None:
        return result, None
    x = result.x.flatten()
    return result, lambda: levelled.figures(levelled.measured(fit, x))


def _completed(result: Result, problem: Problem, solver: Solver) -> Result:
    """With what can be said of the last model alone."""
    if result.beta is None:
        return result
    if problem.proximal:
        x, is_obeyed = obeying(problem, result.x.ravel())
        result = replace(result, x=x.reshape(problem.dims))
        if result.converged and not is_obeyed:
            result = replace(result, converged=False, message="a constraint does not yet hold")
    elif result.optimality is None and solver.tol:
        result = replace(result, optimality=optimality_of(problem, result.x))
    scaled = weighted(problem, residual := residual_at(problem, result.x))
    if not problem.priors and problem.sigma is None and problem.loss is None:
        result = replace(result, sigma=noise_of_fit(problem, scaled, result.x))
    return replace(result, residual=in_data_shape(problem, residual), _residual=scaled)


def _finds_level(problem: Problem, solver: Solver) -> bool:
    """The paper's methods start from the data, or their back-projection alone."""
    is_ours_first = is_rule(problem.beta) and solver.tol > 0
    return is_ours_first or not isinstance(solver, Descent | SplitBregman)


def _in_safe_precision(problem: Problem) -> Problem:
    if check.in_safe_precision(problem.data) is problem.data:
        return problem
    data = problem.arguments["data"]
    double = [np.asanyarray(each) + np.float64(0) for each in (data if problem.terms else [data])]
    return problem.replace(data=double if problem.terms else double[0])


def _as_stated(given: Problem, solved: Problem, meter: Meter, result: Result) -> Result:
    """In the precision, the names and the units of the problem that was `given`."""
    dtype = np.result_type(given.data.real, 1j if np.iscomplexobj(result.x) else 1.0)
    x, beta, sigma = result.x, result.beta, given.stated_sigma(result.sigma)
    if given.unknowns and solved.unknowns:
        x = given.unknowns.joined(solved.unknowns.split(x))
        x = x if given.bounds is None else x.clip(*given.bounds)  # The units have rounded it.
        x = given.unknowns.split(x.astype(dtype))
    if isinstance(beta, list) or not given.priors:
        beta = given.stated_beta(beta or ())
    x = x if isinstance(x, dict) else x.astype(dtype, copy=False)
    return meter.with_cost(replace(result, x=x, beta=beta, sigma=sigma))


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
    given, (problem, products) = problem, counted(problem)
    shown = functools.partial(_as_stated, given, problem, meter := Meter(products))
    x0 = x0.ravel() if overwrite_x0 else x0.flatten()
    with watching(callback, progress, solver, meter, shown) as watch:
        result = shown(finish(fastest_run(solver, problem.as_plain(), x0), watch))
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
