"""Choosing β for `solve`: on which problem, by which solver, and for several sets of data."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.noise import Noise
from invgd.objective.data import slices
from invgd.objective.losses import fixed_loss
from invgd.objective.problem import Problem
from invgd.solvers.beta.guess import (
    depends_on_beta,
    first_guess,
    read_noise_level,
    with_noise_level,
)
from invgd.solvers.beta.path import Path
from invgd.solvers.beta.refit import RefitRun
from invgd.solvers.beta.sample import sampled
from invgd.solvers.methods.admm import ADMM, is_direct
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.fused import fastest_run
from invgd.solvers.run import Run, Solver, WarmRun, finish
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import Ending

_ABOVE_GUESS = 2.0  # Too large a β is the quicker to solve for.
_MOST_FOR_DENOISER = 256  # Beside the guess. Its result never turns flat, to end the search.
_MOST_REWEIGHTINGS, _SAME_LEVEL = 3, 1.15


class Search(Run):
    """The steps that choose β. After them `problem` has a number for it, and its noise level."""

    def __init__(self, problem: Problem, solver: Solver, start: NDArray, is_lenient: bool) -> None:
        super().__init__(problem)
        self._solver, self._start, self.is_lenient = solver, start, is_lenient
        self._run: Any = None
        self._nearest: WarmRun | None = None

    @property
    def is_by_the_solver(self) -> bool:
        """If not, β is chosen by ours, since it belongs to the problem."""
        return isinstance(self._solver, AugmentedLagrangian | ADMM) and self._solver.tol > 0

    @property
    def beta(self) -> float | None:
        return None if self._run is None else self._run.beta

    def model(self) -> NDArray:
        is_whole = self._run is not None and self._run.problem.dims == self.problem.dims
        return self._run.model() if is_whole else self._start.reshape(self.problem.dims)

    def warm_run(self) -> Run | None:
        """The run that goes on from the path to the answer, if there can be one."""
        nearest, self._nearest, self._run = self._nearest, None, None
        if nearest is None or not self.is_by_the_solver or self.problem.has_denoiser:
            return None
        return (
            nearest.continued(self.problem) if nearest.problem.dims == self.problem.dims else None
        )

    def steps(self) -> Iterator[Ending | None]:
        problem = self.problem
        if not depends_on_beta(problem, self._start):
            self.problem = problem.replace(beta=1.0)
        elif (sigma := _level_for_our_denoiser(problem)) is not None:
            self.problem = problem.replace(beta=sigma**2 / problem.proximal[0].scale, sigma=sigma)
        else:
            yield from self._for_several() if problem.terms else self._walk(problem)
            beta, sigma, doubts = self._path.choice
            if not problem.terms and problem.loss is None and problem.sigma != 0:
                self.problem = problem.replace(sigma=sigma)
            self.problem, self._nearest = self.problem.replace(beta=beta), self._path.nearest()
            del self._path
            for doubt in doubts:
                check.warn(doubt)
            logging.getLogger("invgd").info("chose beta = %.4g with sigma = %s", beta, sigma)
        yield Ending("beta is chosen", True)

    def _walk(self, problem: Problem, sets: Any = ()) -> Iterator[None]:
        problem, start = with_noise_level(problem), self._start
        if problem.is_robust:  # Nudged data must not move the threshold.
            problem = problem.replace(loss=fixed_loss(problem))
        if isinstance(self._solver.preconditioner, str | None):  # A user's fits only the whole.
            problem, start = sampled(problem, start)
        rough = rough_model(problem, start)
        guess = first_guess(problem, rough)
        if problem.operator is not None and problem.sigma and not problem.has_denoiser:
            # The operator's errors may be far above σ, and the run must come from above.
            guess = max(guess, first_guess(problem.replace(sigma=None), rough))
        guess *= _ABOVE_GUESS
        limits = (1e-13 * guess, _MOST_FOR_DENOISER * guess) if problem.has_denoiser else None
        self._path = Path(
            problem, self._first_run(problem.replace(beta=guess), start), rough, limits, sets
        )
        for run in self._path.steps():
            self._run = run
            self.record_as(run)
            yield None

    def _first_run(self, problem: Problem, start: NDArray) -> WarmRun:
        solver: Any = self._solver
        if solver.tol == 0:  # A fixed number of steps is part of the problem.
            return RefitRun(lambda each, _: finish(self._begun(solver, each, start)).x, problem)
        if not self.is_by_the_solver:
            solver = ADMM() if problem.proximal else AugmentedLagrangian()
            if not isinstance(self._solver.preconditioner, str | None):
                solver = replace(solver, preconditioner=self._solver.preconditioner)
        run = self._begun(solver, problem, start)
        return run.continued(problem) if problem.has_denoiser else run

    def _begun(self, solver: Solver, problem: Problem, start: NDArray) -> Any:
        run = fastest_run(solver, problem, start.copy())
        run.is_lenient = self.is_lenient
        return run

    def _for_several(self) -> Iterator[None]:
        """A noise level that is not given weighs its term, so it and β are found in turn."""
        terms, sigmas = self.problem.terms, list(self.problem.sigma)
        unknown = [n for n, term in enumerate(terms) if term.sigma is None and not term.loss]
        for number in unknown:
            sigmas[number] = read_noise_level(terms[number])
        for _ in range(_MOST_REWEIGHTINGS):
            self.problem = self.problem.replace(sigma=sigmas)
            whole = self.problem.as_one_term()
            yield from self._walk(whole.replace(sigma=None) if unknown else whole, slices(terms))
            variances = self._path.curve.stages[self._path.curve.best()].sets
            factors = {number: math.sqrt(variances[number]) or 1.0 for number in unknown}
            if all(1 / _SAME_LEVEL < factor < _SAME_LEVEL for factor in factors.values()):
                break
            sigmas = [sigma and sigma * factors.get(n, 1.0) for n, sigma in enumerate(sigmas)]


def _level_for_our_denoiser(problem: Problem) -> float | None:
    """If it has only to denoise, it needs no search: just the noise's level at low frequencies."""
    prior: Any = problem.has_denoiser and is_direct(problem) and problem.proximal[0].prior
    if not (prior and prior.is_ours and problem.beta == "auto") or np.iscomplexobj(problem.data):
        return None
    if problem.sigma is not None or len(problem.dims) > 3:
        return problem.sigma
    image, axis = problem.data.reshape(problem.dims), prior.colour_axis(problem.dims)
    field = Noise.measure(image, channel_axis=axis, spacing=1).field
    return field.sigma * field.plateau
