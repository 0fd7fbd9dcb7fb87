"""The fits by which `solve` chooses β and the noise levels: their solver, and their record."""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from invgd.objective.problem import Problem
from invgd.solvers.beta.choice import Choice, choose
from invgd.solvers.fit import Fit, RefitRun
from invgd.solvers.methods.admm import ADMM
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.fused import fastest_run
from invgd.solvers.run import Run, Solver, Watch, finish
from invgd.solvers.stopping import Ending


class Stopped(Exception):
    """The user's callback has ended the search."""


class Search(Run):
    """It records the steps of the fits as its own, and shows them to `watch`."""

    def __init__(
        self, problem: Problem, solver: Solver, start: NDArray, watch: Watch, is_lenient: bool
    ) -> None:
        super().__init__(problem)
        self._solver, self._start, self._watch, self.is_lenient = solver, start, watch, is_lenient
        self._run: Any = None

    @property
    def beta(self) -> Any:
        return self._run.beta

    def model(self) -> NDArray:
        is_whole = self._run.problem.dims == self.problem.dims
        return self._run.model() if is_whole else self._start.reshape(self.problem.dims)

    def choice(self, patience: int = 1) -> Choice:
        """Its run, if it has one, is the solver's own on the chosen problem."""
        fit = fit_for(self.problem, self._solver, self._start, self.is_lenient)
        fit = replace(fit, watch=self._note, patience=patience)
        choice = choose(self.problem, fit, self._start, may_sample=_is_named(self._solver))
        self._run = None
        if not (choice.run and fits_by_itself(self._solver)) or self.problem.has_denoiser:
            return replace(choice, run=None)
        return replace(choice, run=choice.run.continued(choice.problem))

    def _note(self, run: Run) -> None:
        self._run, is_shown = run, fits_by_itself(self._solver)
        if is_shown:
            self.record_as(run)
        so_far = (lambda: self.result(Ending("running"), True)) if is_shown else None
        if self._watch(run.beta, so_far):
            raise Stopped


def fits_by_itself(solver: Solver) -> bool:
    """If not, β is chosen by ours, since it belongs to the problem."""
    return isinstance(solver, AugmentedLagrangian | ADMM) and solver.tol > 0


def _is_named(solver: Solver) -> bool:
    """Whether its preconditioner is. A user's own fits only the whole problem."""
    return isinstance(solver.preconditioner, str | None)


def fit_for(problem: Problem, solver: Any, start: NDArray | None, is_lenient: bool) -> Fit:
    """A solver with `tol=0` always begins at `start`, if that is given."""
    if solver is None or (solver.tol and not fits_by_itself(solver)):
        ours = ADMM() if problem.proximal else AugmentedLagrangian()
        is_own = solver is not None and not _is_named(solver)
        solver = replace(ours, preconditioner=solver.preconditioner) if is_own else ours

    def begun(each: Problem, x: NDArray) -> Any:
        run = fastest_run(solver, each, x)
        run.is_lenient = is_lenient
        return run

    def begin(each: Problem, x: NDArray) -> Any:
        if not solver.tol:  # A fixed number of steps from the start is part of the problem.
            x = x if start is None or start.size != x.size else start
            return RefitRun(lambda trial, _: finish(begun(trial, x.copy())).x, each)
        return begun(each, x).continued(each) if each.has_denoiser else begun(each, x)

    return Fit(problem, begin)
