"""Choosing β for `solve`: on which problem, by which solver, and for several sets of data."""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.data import slices
from invgd.objective.losses import fixed_loss
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import NonlinearOperator
from invgd.solvers._driver import Solver, finish
from invgd.solvers._fused import fastest_run
from invgd.solvers._lagrangian import AugmentedLagrangian, LagrangianRun
from invgd.solvers._start import back_projected, starting_model
from invgd.solvers.beta.guess import first_guess, read_noise_level, with_noise_level
from invgd.solvers.beta.risk import Trials
from invgd.solvers.beta.rules import Choice, choose_beta
from invgd.solvers.beta.sample import sampled

_TRIAL_TOLERANCES = {"auto": 0.02, "discrepancy": 0.004}  # A minimum forgives more than a root.
_TRIAL_STEPS = 350
_CHEAP_STEPS = 5000  # With fewer unknowns, a trial may take more steps.
_MOST_REWEIGHTINGS, _SAME_LEVEL = 3, 1.15


def with_beta_chosen(problem: Problem, solver: Solver, x0: Any, is_lenient: bool) -> Problem:
    """The problem with a number for β, and the noise level that goes with it."""
    start = starting_model(problem, x0, finds_level=solver.tol > 0)
    if problem.terms:
        problem, choice = _for_several(problem, solver, start, is_lenient)
    else:
        choice = _chosen(problem, solver, start, is_lenient)[0]
        if problem.loss is None and problem.sigma != 0:
            problem = problem.replace(sigma=choice.sigma)
    for doubt in choice.doubts:
        check.warn(doubt)
    logging.getLogger("invgd").info("chose beta = %.4g with sigma = %s", *choice[:2])
    return problem.replace(beta=choice.beta)


class _Fitter:
    """Trial solves. β belongs to the problem, so they are ours, but for a fixed step count."""

    def __init__(self, solver: Solver, start: NDArray, is_lenient: bool, rule: str) -> None:
        self._start, self._is_lenient = start, is_lenient
        self._solver: Any = solver
        if solver.tol > 0:
            is_named = solver.preconditioner is None or isinstance(solver.preconditioner, str)
            self._solver = AugmentedLagrangian(
                tol=_TRIAL_TOLERANCES[rule],
                max_iter=_TRIAL_STEPS * (2 if start.size < _CHEAP_STEPS else 1),
                preconditioner="auto" if is_named else solver.preconditioner,
            )
        self._is_fixed = solver.tol == 0
        self._runs: dict[int, tuple[NDArray, LagrangianRun]] = {}  # By the model that each gave.
        self._latest: Any = None
        self._origin: LagrangianRun | None = None
        self.effort = 0.0

    def __call__(self, problem: Problem, nearby: NDArray | None) -> NDArray:
        if self._is_fixed:
            run = fastest_run(self._solver, problem, self._start.copy())
        else:
            earlier = self._common(problem) if nearby is None else self._runs.pop(id(nearby))[1]
            run = self._latest = LagrangianRun(
                self._solver, problem, self._start.copy(), earlier, is_trial=True
            )
        run.is_lenient = self._is_lenient
        result = finish(run)
        self.effort = result.iterations if result.converged else math.inf
        if not self._is_fixed:
            self._runs[id(result.x)] = result.x, self._latest
        return result.x

    def _common(self, problem: Problem) -> LagrangianRun:
        """Where every chain starts. Each then has the same way to go, and errs in the same way."""
        if self._origin is None:
            above = problem.replace(beta=2 * problem.beta)
            self._origin = LagrangianRun(self._solver, above, self._start.copy(), is_trial=True)
            self._origin.is_lenient = self._is_lenient
            finish(self._origin)
        return self._origin

    def influence(self) -> NDArray | None:
        return None if self._is_fixed else self._latest.influence()


def _chosen(
    problem: Problem, solver: Solver, start: NDArray, is_lenient: bool
) -> tuple[Choice, Trials]:
    problem = with_noise_level(problem)
    if problem.is_robust:  # Nudged data must not move the threshold.
        problem = problem.replace(loss=fixed_loss(problem))
    if solver.preconditioner is None or isinstance(solver.preconditioner, str):
        problem, start = sampled(problem, start)  # A user's preconditioner fits only the whole.
    fitter = _Fitter(solver, start, is_lenient, problem.beta)
    trials = Trials(problem, fitter, fitter.influence)
    rough = rough_model(problem, start)
    guess = 2 * first_guess(problem, rough)  # Too large a β is the quicker to try.
    choice = choose_beta(trials, guess, rough, None, lambda: fitter.effort)
    return choice, trials


def rough_model(problem: Problem, start: NDArray) -> NDArray:
    """A model about as rough as the solution: the start, or a step on from a flat one."""
    is_flat = not any(part.output(start).any() for part in problem.parts)
    if is_flat or isinstance(problem.operator, NonlinearOperator):
        return back_projected(problem, start).astype(start.dtype, casting="unsafe")
    return start


def _for_several(
    problem: Problem, solver: Solver, start: NDArray, is_lenient: bool
) -> tuple[Problem, Choice]:
    """A noise level that is not given weighs its term, so it and β are found in turn."""
    unknown = [n for n, term in enumerate(problem.terms) if term.sigma is None and not term.loss]
    sigmas = list(problem.sigma)
    for number in unknown:
        sigmas[number] = read_noise_level(problem.terms[number])
    for _ in range(_MOST_REWEIGHTINGS):
        problem = problem.replace(sigma=sigmas)
        whole = problem.as_one_term()
        choice, trials = _chosen(
            whole.replace(sigma=None) if unknown else whole, solver, start, is_lenient
        )
        if not unknown:
            break
        fit, factors = trials.sensitivity(choice.beta), []
        for number in unknown:
            own = slices(problem.terms)[number]
            spare = max(np.count_nonzero(trials.weights[own]) - fit.leverage[own].sum(), 1)
            factors.append(float(np.linalg.norm(fit.residual[own])) / math.sqrt(spare) or 1.0)
            sigmas[number] *= factors[-1]
        if all(1 / _SAME_LEVEL < factor < _SAME_LEVEL for factor in factors):
            break
    return problem, choice
