"""Gradient descent on a denoising problem, with each step in one sweep through memory."""

import math
from collections.abc import Iterator

from numpy.typing import NDArray

from invgd.objective.problem import Flow, Problem
from invgd.objective.swept import HeavyBallState, SweptState, can_sweep
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.descent import Descent, DescentRun, Move
from invgd.solvers.methods.gradient_descent import GradientDescent
from invgd.solvers.run import Run, Solver


def require_suited(solver: Solver, problem: Problem) -> None:
    if problem.proximal and isinstance(solver, Descent | AugmentedLagrangian):
        problem.regularizer.require_smooth()
    if isinstance(problem, Flow) and not isinstance(solver, Descent):
        raise TypeError(
            f"a diffusion's solver must be GradientDescent(), NonlinearCG() or IRLS(), got "
            f"{solver.name}"
        )


def fastest_run(solver: Solver, problem: Problem, x0: NDArray) -> Run:
    """The solver's own run, or a fused one that takes the same steps."""
    require_suited(solver, problem)
    if isinstance(solver, GradientDescent) and can_sweep(problem, x0):
        if solver.preconditioner is None and problem.weights is None:
            return DescentRun(solver, SweptState(problem, x0))
        if solver.is_local and problem.beta != math.inf:
            step = float(solver.step)  # type: ignore[arg-type]
            state = HeavyBallState(problem, x0, step, solver.momentum)
            return DescentRun(solver, state, _jacobi_moves(state, step))
    return solver.start(problem, x0)


def _jacobi_moves(state: HeavyBallState, step: float) -> Iterator[Move]:
    while True:
        yield Move(state.next, state.length, step)
