"""The default solver, which picks the method that suits an objective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg.preconditioners.choice import is_named
from invgd.objective.lower import Objective
from invgd.solvers.loop import Solver, WarmRun
from invgd.solvers.methods.admm import ADMMRun
from invgd.solvers.methods.gauss_newton import GaussNewtonRun
from invgd.solvers.methods.newton import NewtonRun
from invgd.solvers.methods.one_step import OneStepRun, is_one_step
from invgd.solvers.methods.plug_and_play import DenoiserRun
from invgd.solvers.methods.structure import USUAL_PRODUCTS, structure_within
from invgd.solvers.methods.working_set import WorkingSetRun, held_columns, may_select


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(Solver):
    """The method of multipliers with alternating directions (Gabay and Mercier, 1976).

    Each term f(Dx) of the objective, the loss and the bounds too, gets a copy z of its argument:

        z = prox(Dx + u, 1/μ),    u ← u + Dx − z,    x = argmin Σ ½μ‖Dx − z + u‖².

    The last minimum is over one new preconditioned direction and those of earlier steps, so a step
    costs one product and one adjoint. Where a dense or banded factorisation is cheaper, it takes
    Newton's steps instead. A nonlinear model is linearised as Gauss and Newton do.

    Args:
        tol: Stop when `Result.optimality` is below this, and x has settled to within this share
            of its spread. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take, beside those that choose β.
        preconditioner: As for `GradientDescent`. Only `"auto"` allows Newton's method.
    """

    tol: float = 0.01
    max_iter: int = 3000
    preconditioner: Any = "auto"
    #: The most products that may go to forming a matrix, under a budget.
    _most_formed: float = field(default=math.inf, repr=False)
    _may_select: bool = field(default=True, repr=False)  # Not once a working set has failed.
    is_warm = True

    def require_suited(self, objective: Objective) -> None:
        """It takes every kind of term."""

    def start(self, objective: Objective, x0: NDArray) -> WarmRun:
        if is_one_step(objective):
            return OneStepRun(self, objective, x0)
        if objective.has_denoiser:
            return DenoiserRun(self, objective, x0, AugmentedLagrangian(tol=0.05, max_iter=60))
        if objective.is_nonlinear:
            return GaussNewtonRun(self, objective, x0)
        if not is_named(self.preconditioner, "auto"):
            return ADMMRun(self, objective, x0)
        structure = None
        if all(term.limits for term in objective.proximal):
            structure = structure_within(objective, x0, USUAL_PRODUCTS, self._most_formed)
        is_quick = structure and structure.factoriser.cost < 2e-4 + 1e-6 * x0.size
        if (
            not is_quick
            and may_select(self, objective, x0)
            and held_columns(objective, x0) is not None
        ):
            return WorkingSetRun(self, objective, x0)
        return (NewtonRun if structure else ADMMRun)(self, objective, x0)


@dataclass(frozen=True, kw_only=True)
class ADMM(AugmentedLagrangian):
    """`AugmentedLagrangian`, with the settings for a `Denoiser` or a `ProxOperator`.

    A denoiser is plugged in as by Venkatakrishnan, Bouman and Wohlberg (2013): the run starts from
    the solution under total variation, and follows a falling schedule of noise levels.

    Args:
        tol: Stop when the model and each prior's copy agree to this share of its spread, and the
            data balance the priors' pull as closely. `0` runs exactly `max_iter` steps.
        max_iter: The most steps to take.
        preconditioner: For the data step, as for `GradientDescent`.
        sigmas: A denoiser's noise level at each step, in place of the schedule. The run then
            starts from `x0` as it is.
    """

    tol: float = 1e-3
    max_iter: int = 2000
    sigmas: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigmas is not None:
            levels = check.finite_array("sigmas", self.sigmas).ravel().tolist()
            object.__setattr__(self, "sigmas", tuple(check.positive("sigmas", s) for s in levels))

    def start(self, objective: Objective, x0: NDArray) -> WarmRun:
        if objective.has_denoiser:
            return super().start(objective, x0)
        settings = {name: value for name, value in vars(self).items() if name != "sigmas"}
        # That solver's copies agree to 0.3 of its tolerance.
        settings["tol"] *= 3 if objective.proximal else 10
        return AugmentedLagrangian(**settings).start(objective, x0)
