"""Choosing β for `solve`: on which problem, by which solver, and for several sets of data."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.noise import Noise
from invgd.objective.data import slices
from invgd.objective.losses import fixed_loss
from invgd.objective.penalties import Tukey
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.operators.nonlinear import predict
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
from invgd.solvers.result import short
from invgd.solvers.run import Run, Solver, WarmRun, finish, residual_of
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import Ending

_ABOVE_GUESS = 2.0  # Too large a β is the quicker to solve for.
_MOST_FOR_DENOISER = 256  # Beside the guess. Its result never turns flat, to end the search.
_MOST_REWEIGHTINGS, _SAME_LEVEL = 3, 1.15


class Search(Run):
    """The steps that choose β. After them `problem` has numbers for β and the noise."""

    def __init__(self, problem: Problem, solver: Solver, start: NDArray, is_lenient: bool) -> None:
        super().__init__(problem)
        self._solver, self._start, self.is_lenient = solver, start, is_lenient
        self.doubts: list[str] = []
        self.scores: Any = None
        self._run: Any = None
        self._nearest: WarmRun | None = None

    @property
    def is_by_the_solver(self) -> bool:
        """If not, β is chosen by ours, since it belongs to the problem."""
        return isinstance(self._solver, AugmentedLagrangian | ADMM) and self._solver.tol > 0

    @property
    def beta(self) -> Any:
        return None if self._run is None else self._run.beta

    def model(self) -> NDArray:
        is_whole = self._run is not None and self._run.problem.dims == self.problem.dims
        return self._run.model() if is_whole else self._start.reshape(self.problem.dims)

    def warm_run(self) -> Run | None:
        """The run that goes on from the path to the answer, if there can be one."""
        nearest, self._nearest, self._run = self._nearest, None, None
        if nearest is None or not self.is_by_the_solver or self.problem.has_denoiser:
            return None
        is_whole = nearest.problem.dims == self.problem.dims
        return nearest.continued(self.problem) if is_whole else None

    def steps(self) -> Iterator[Ending | None]:
        problem = self.problem
        self._chosen = [
            number
            for number, (prior, beta) in enumerate(zip(problem.priors, problem.betas, strict=True))
            if isinstance(beta, str) and depends_on_beta(_alone(problem, prior), self._start)
        ]
        if not self._chosen:
            self.problem = problem.with_betas(_numbers(problem))
        elif (sigma := _level_for_our_denoiser(problem)) is not None:
            beta = sigma**2 / problem.proximal[0].scale
            self.problem = problem.replace(sigma=sigma).with_betas([beta])
        else:
            yield from self._for_several() if problem.terms else self._walk(problem)
            betas, sigma, self.doubts, self.scores = self._path.choice
            self._nearest = self._path.nearest
            if not problem.terms and problem.loss is None and problem.sigma != 0:
                self.problem = problem.replace(sigma=sigma)
            self.problem = self.problem.with_betas(betas)
            del self._path
            logging.getLogger("invgd").info("chose beta = %s with sigma = %s", short(betas), sigma)
        yield Ending("beta is chosen", True)

    def _walk(self, problem: Problem, sets: Any = ()) -> Iterator[None]:
        problem, start = with_noise_level(problem), self._start
        if problem.is_robust:  # Nudged data must not move the threshold.
            problem = problem.replace(loss=fixed_loss(problem))
        if isinstance(self._solver.preconditioner, str | None):  # A user's fits only the whole.
            problem, start = sampled(problem, start)
        rough, betas = rough_model(problem, start), _numbers(problem)
        for number in self._chosen:
            betas[number] = _first_beta(_alone(problem, problem.priors[number]), start, rough)
        run = self._first_run(problem.with_betas(betas), start)
        limits = 1e-13, _MOST_FOR_DENOISER if problem.has_denoiser else 1e16
        self._path = Path(problem, run, rough, limits, sets, self._chosen)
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


def _alone(problem: Problem, prior: Regularizer) -> Problem:
    return problem.with_regularizer(prior) if problem.has_several_betas else problem


def _numbers(problem: Problem) -> list[float]:
    return [1.0 if isinstance(beta, str) else beta for beta in problem.betas]


def _first_beta(problem: Problem, start: NDArray, rough: NDArray) -> float:
    if isinstance(problem.loss, Tukey):  # Data that too large a β has cut off are lost for good.
        residual = residual_of(problem, predict(problem.operator, start))
        return first_guess(problem, start, residual) / _ABOVE_GUESS
    guess = first_guess(problem, rough)
    if problem.operator is not None and problem.sigma and not problem.has_denoiser:
        # The operator's errors may be far above σ, and the run must come from above.
        guess = max(guess, first_guess(problem.replace(sigma=None), rough))
    return _ABOVE_GUESS * guess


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
