"""The front door: check, lower, choose what is left open, iterate."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._kernels.threads import limited_to
from invgd.linalg.backend import random_signs
from invgd.linalg.matrices import Matrices
from invgd.objective.betas import is_rule
from invgd.objective.lower import Objective
from invgd.objective.problem import Flow, Problem
from invgd.objective.regularizer import Regularizer
from invgd.solvers.beta.choice import Choice, choose
from invgd.solvers.beta.noise_levels import Levelled
from invgd.solvers.beta.path import folded
from invgd.solvers.beta.rules import is_belied
from invgd.solvers.constraints import obeying
from invgd.solvers.convex_start import convex_start
from invgd.solvers.derivatives import check_derivatives
from invgd.solvers.fit import Fit, default_solver
from invgd.solvers.loop import Outcome, Solver, finish
from invgd.solvers.methods.descent import Descent
from invgd.solvers.methods.gradient_descent import GradientDescent
from invgd.solvers.model_shape import with_model_shape
from invgd.solvers.monitor import Callback, Interrupted, Monitor, Stopped
from invgd.solvers.named import balanced, doubts_of_lost
from invgd.solvers.optimality import optimality_of
from invgd.solvers.residual import residuals
from invgd.solvers.result import Result, measured_later
from invgd.solvers.start import starting_model
from invgd.solvers.stopping import SMALL_CHANGE, Ending
from invgd.solvers.user_function import FunctionSolver

_STEPS_TO_REFUSE = 200
_FAR = 0.5  # An optimality at which the data do not even balance half of the regularizer's pull.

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
    max_products: int | None = None,
    max_seconds: float | None = None,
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
        max_products: A budget, counted as `Result.products` is. When it is spent, the best result
            so far is returned, as not converged.
        max_seconds: The same in time. It is looked at before each product and after each step.

    Raises:
        Interrupted: On Ctrl-C, with the best result so far.

    >>> from invgd import Problem, Quadratic, Regularizer
    >>> ridge = Regularizer(np.eye(2), Quadratic())
    >>> solve(Problem(np.diag([1.0, 3.0]), [2.0, 10.0], ridge, beta=1)).x.round(3)
    array([1., 3.])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    method = checked_solver(solver) or default_solver(problem.lowered())
    if max_seconds is not None:
        check.positive("max_seconds", max_seconds)
    if max_products is not None and check.integer("max_products", max_products) and method.is_warm:
        method = replace(method, _most_formed=max_products / 2)
    monitor = Monitor(problem, callback, (max_products, max_seconds))
    try:
        with limited_to(workers), monitor.running(method, progress):
            result = _solved(monitor, method, x0, check_adjoint)
    except Stopped as stop:
        result = monitor.so_far(stop.ending)
    except check.NotFinite as error:
        if monitor.latest is None:
            raise
        result = monitor.so_far(Ending(f"{error}, so the best model before that is returned"))
    except KeyboardInterrupt:
        raise Interrupted(monitor.so_far(Ending("interrupted"))) from None
    report(result, method)
    return result


def _solved(monitor: Monitor, solver: Solver, x0: Any, is_checked: bool) -> Result:
    problem, x0 = balanced(_in_safe_precision(monitor.problem), x0)
    monitor.problem = problem = with_model_shape(problem, x0)
    objective, solver = replace(problem.lowered(), is_lenient=not is_checked), _for(problem, solver)
    solver.require_suited(objective)
    is_ours_first = is_rule(problem.beta) and solver.tol > 0
    start = starting_model(objective, x0, is_ours_first or not solver.starts_as_the_paper)
    monitor.start = start
    if is_checked:
        check_derivatives(problem, start)
    if x0 is None and objective.is_nonlinear:
        _require_slope(objective, start)
    if objective.proximal:  # Constraints that contradict each other end here.
        obeying(objective, objective.clipped(0 * start), _STEPS_TO_REFUSE)

    is_ours = solver.is_warm and solver.tol > 0
    fit = Fit.by(solver, objective, start)
    aside = replace(fit, watch=monitor.aside, prefer=monitor.prefer)
    objective, better = convex_start(objective, problem.betas, aside, start, x0 is None and is_ours)
    start = start if better is None else better
    may_sample = isinstance(solver.preconditioner, str | None)  # A user's fits only the whole.
    # If the solution is far from the path, the fits along that were cut short, and get more steps.
    for patience in (1, 4):
        shown = replace(aside, watch=monitor if is_ours else monitor.aside, patience=patience)
        choice = choose(objective, problem.betas, shown, start, may_sample)
        # Where there are several minima, it must find the one that it would if β had been given.
        run = choice.continued() if is_ours and better is None else None
        monitor.prefer(None)
        if is_ours_first and solver.starts_as_the_paper:
            start = starting_model(objective, x0, finds_level=False)
        outcome = finish(run or solver.start(choice.objective, start.copy()), monitor)
        path = choice.figures.get("path")
        if not (run and path and outcome.ending.converged and is_belied(path, folded(outcome.x))):
            break
    return _completed(monitor, outcome, replace(choice, run=None), fit, solver)


def _completed(
    monitor: Monitor, outcome: Outcome, choice: Choice, fit: Fit, solver: Solver
) -> Result:
    """With what can be said of the last model alone."""
    x, ending, run = outcome
    objective, optimality = run.objective, run.optimality
    if objective.is_flow:
        return monitor.result(x, objective, ending)
    if objective.proximal:
        x, is_obeyed = obeying(objective, x)
        ending = (
            ending
            if is_obeyed or not ending.converged
            else Ending("a constraint does not yet hold")
        )
    elif optimality is None and solver.tol:
        optimality = optimality_of(objective, x)
        if ending == SMALL_CHANGE and optimality > _FAR:
            far = f"but x may be far from the minimiser: its optimality is {optimality:.2g}"
            ending = Ending(f"{ending.message}, {far}", True)
    left = residuals(objective, x)
    lost = doubts_of_lost(objective, x, left["_residual"]) if choice.figures else []
    for doubt in choice.doubts + lost:
        check.warn(doubt)
    result = monitor.result(x, objective, ending, optimality=optimality, **left, **choice.figures)
    if choice.figures:
        return result
    # A result must not keep the factorisations alive, so each measurement makes its own.
    bare, opened, x = replace(objective, matrices=Matrices()), choice.levelled.open, x.copy()

    def figures() -> dict[str, Any]:
        levelled = Levelled(replace(bare, matrices=Matrices()), opened)
        return levelled.figures(levelled.measured(fit, x))

    has_level = result.sigma is None and not objective.sets.whole.is_likelihood
    names = ["freedom", "score"] + ["sigma"] * has_level
    return measured_later(result, figures, names)


def _in_safe_precision(problem: Problem) -> Problem:
    if check.in_safe_precision(problem.data) is problem.data:
        return problem
    data = problem.arguments["data"]
    double = [np.asanyarray(each) * np.float64(1) for each in (data if problem.terms else [data])]
    return problem.replace(data=problem.sets.as_listed(double))


def _for(problem: Problem, solver: Any) -> Solver:
    return replace(solver, problem=problem) if hasattr(solver, "problem") else solver


def _require_slope(objective: Objective, start: NDArray) -> None:
    if not np.any(objective.operator.linearised(start) @ random_signs(start.size)):
        raise ValueError("x0 is needed: at the default start the Jacobian is zero")


def report(result: Result, solver: Solver) -> None:
    """Log the outcome, and warn if it is not the one asked for."""
    logging.getLogger("invgd").info("%s: %r", solver.name, result)
    if not (result.converged or result.was_stopped):
        message = f"{solver.name} stopped after {result.iterations} steps: {result.message}"
        check.warn(message, check.ConvergenceWarning)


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
    monitor = Monitor(problem, callback)
    method, objective = _for(monitor.problem, checked_solver(solver)), monitor.problem.lowered()
    method.require_suited(objective)
    try:
        with monitor.running(method, progress):
            run = method.start(objective, x0.ravel() if overwrite_x0 else x0.flatten())
            x, ending, run = finish(run, monitor)
        result = monitor.result(x, objective, ending, optimality=run.optimality)
    except Stopped as stop:
        result = monitor.so_far(stop.ending)
    if warn:
        report(result, method)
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
    if not isinstance(solver, Descent):
        raise TypeError(
            f"a diffusion's solver must be GradientDescent(), NonlinearCG() or IRLS(), got "
            f"{solver.name}"
        )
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
