"""The default solver, which stops only when the problem is solved."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from invgd.objective.problem import Problem
from invgd.operators.nonlinear import NonlinearOperator
from invgd.solvers.methods.gauss_newton import GaussNewtonRun
from invgd.solvers.methods.multipliers import MultiplierRun
from invgd.solvers.methods.newton import NewtonRun, is_small
from invgd.solvers.preconditioners.choice import is_named
from invgd.solvers.run import Solver, WarmRun


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(Solver):
    """The method of multipliers with alternating directions (Gabay and Mercier, 1976).

    Each term f(Dx) of the objective, the loss and the bounds too, gets a copy z of its argument:

        z = prox(Dx + u, 1/ρ),    u ← u + Dx − z,    x = argmin Σ ½ρ‖Dx − z + u‖².

    The last minimum is over one new preconditioned direction and those of earlier steps, so a step
    costs one product and one adjoint. Up to 400 unknowns take Newton's steps instead. A nonlinear
    model is linearised as Gauss and Newton do, with many steps on each Jacobian.

    Args:
        tol: Stop when `Result.optimality` is below this, and x has settled to within this share
            of its spread. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take, beside those that choose β.
        preconditioner: As for `GradientDescent`. Only `"auto"` allows Newton's method.
    """

    tol: float = 0.01
    max_iter: int = 3000
    preconditioner: Any = "auto"

    def start(self, problem: Problem, x0: NDArray) -> WarmRun:
        if isinstance(problem.operator, NonlinearOperator):
            return GaussNewtonRun(self, problem, x0, self.start)
        if is_named(self.preconditioner, "auto") and is_small(problem, x0) and not problem.proximal:
            return NewtonRun(self, problem, x0)
        return MultiplierRun(self, problem, x0)
