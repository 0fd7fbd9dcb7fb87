"""The solves that β is tried by. It belongs to the problem, so they are our own solver's."""

import math
from typing import Any

from numpy.typing import NDArray

from invgd.objective.problem import Problem
from invgd.solvers.methods.admm import ADMM, is_direct, kind_of_run
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian, LagrangianRun
from invgd.solvers.methods.fused import fastest_run
from invgd.solvers.run import Run, Solver, finish

_TOLERANCES = {"auto": 0.02, "discrepancy": 0.004}  # A minimum forgives more than a root.
_OF_SPLITTING = 0.1  # ADMM's tolerance, beside those.
# Factors on the first for many unknowns, whose errors average out: with σ, and on the longer walk
# without it.
_OF_LARGE = 1.5, 2.0
_STEPS = 350
_CHEAP_STEPS = 5000  # With fewer unknowns, a trial may take more steps.
_DENOISER_EFFORT = 20  # In steps of CG.


class Fitter:
    """A `Fit`. A solver that takes a fixed number of steps is part of the problem, and is kept."""

    def __init__(self, problem: Problem, solver: Solver, start: NDArray, is_lenient: bool) -> None:
        self._start, self._is_lenient = start, is_lenient
        self._solver: Any = solver
        self._kind: Any = None  # Of the runs, if they can go on from each other.
        self._runs: list[tuple[NDArray, Run]] = []  # The latest of each chain, with its model.
        self._origin: Run | None = None
        self.effort = 0.0  # The latest trial's steps, or infinity if it failed.
        self._per_step = _DENOISER_EFFORT if problem.has_denoiser else 1
        if solver.tol == 0:
            return
        is_named = solver.preconditioner is None or isinstance(solver.preconditioner, str)
        tol = _TOLERANCES[problem.beta]
        options: Any = {
            "max_iter": _STEPS * (2 if start.size < _CHEAP_STEPS else 1),
            "preconditioner": "auto" if is_named else solver.preconditioner,
        }
        if not any(part.scale for part in problem.proximal):
            if problem.beta == "auto" and start.size >= _CHEAP_STEPS:
                tol *= _OF_LARGE[problem.sigma is None]
            self._solver, self._kind = AugmentedLagrangian(tol=tol, **options), LagrangianRun
        else:
            sigmas = solver.sigmas if isinstance(solver, ADMM) else None
            self._solver = ADMM(tol=_OF_SPLITTING * tol, sigmas=sigmas, **options)
            self._kind = None if sigmas or is_direct(problem) else kind_of_run(problem)

    def __call__(self, problem: Problem, nearby: NDArray | None) -> NDArray:
        if self._kind is None:
            return self._finished(fastest_run(self._solver, problem, self._start.copy()))
        earlier = next((run for model, run in self._runs if model is nearby), None)
        self._runs = [pair for pair in self._runs if pair[1] is not earlier]
        run = self._kind(self._solver, problem, self._start, earlier or self._common(problem), True)
        self._runs.append((self._finished(run), run))
        return self._runs[-1][0]

    def influence(self) -> NDArray | None:
        latest = self._runs[-1][1] if self._runs else None
        return latest.influence() if isinstance(latest, LagrangianRun) else None

    def _common(self, problem: Problem) -> Run:
        """Where every chain starts. Each then has the same way to go, and errs in the same way."""
        if self._origin is None:
            above = problem.replace(beta=2 * problem.beta)
            self._origin = self._kind(self._solver, above, self._start.copy(), None, True)
            self._finished(self._origin)
        return self._origin

    def _finished(self, run: Run) -> NDArray:
        run.is_lenient = self._is_lenient
        result = finish(run)
        self.effort = self._per_step * result.iterations if result.converged else math.inf
        return result.x
