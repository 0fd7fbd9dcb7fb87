"""The splitting solver, for priors that have only a proximal step."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from invgd import _checks as check
from invgd._kernels.vectors import norm
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.plug_and_play import DenoiserRun
from invgd.solvers.run import Solver, WarmRun
from invgd.solvers.stopping import Ending


@dataclass(frozen=True, kw_only=True)
class ADMM(Solver):
    """The alternating direction method of multipliers, for a `Denoiser` or a `ProxOperator`:

        z = prior(x + u, β/ρ),    u ← u + x − z,    x = argmin loss(x) + ½ρ‖x − z + u‖².

    It sets ρ itself. A `ProxOperator` takes the steps of `AugmentedLagrangian`. A denoiser is
    plugged in as by Venkatakrishnan, Bouman and Wohlberg (2013): the run starts from the solution
    under total variation, and follows a falling schedule of noise levels.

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
    preconditioner: Any = "auto"
    sigmas: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigmas is not None:
            levels = check.finite_array("sigmas", self.sigmas).ravel().tolist()
            object.__setattr__(self, "sigmas", tuple(check.positive("sigmas", s) for s in levels))

    def start(self, problem: Problem, x0: NDArray) -> WarmRun:
        if problem.has_denoiser and not problem.beta:
            constraints = [part for part in problem.proximal if not part.prior.is_denoiser]
            return self.start(problem.with_regularizer(Regularizer.of((), constraints)), x0)
        if is_direct(problem):
            return DirectRun(problem, x0)
        if problem.has_denoiser:
            return DenoiserRun(self, problem, x0)
        options = {"max_iter": self.max_iter, "preconditioner": self.preconditioner}
        tol = self.tol * (3 if problem.proximal else 10)  # Its copies agree to 0.3 of its own.
        return AugmentedLagrangian(tol=tol, **options).start(problem, x0)


def is_direct(problem: Problem) -> bool:
    """Whether the problem is the proximal step of one prior."""
    others = problem.operator, problem.weights, problem.loss, problem.bounds, problem.saturation
    is_plain = all(each is None for each in others) and not problem.parts
    return is_plain and len(problem.proximal) == 1 and problem.proximal[0].operator is None


class DirectRun(WarmRun):
    may_diverge = False

    def __init__(self, problem: Problem, x0: NDArray) -> None:
        super().__init__(problem)
        self._x = x0.reshape(problem.dims)

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "DirectRun":
        return DirectRun(problem, self._x)

    def model(self) -> NDArray:
        return self._x

    def steps(self) -> Iterator[Ending | None]:
        problem, dtype = self.problem, self._x.dtype
        data = problem.data if problem.background is None else problem.data - problem.background
        data = (data if dtype.kind == "c" else data.real).astype(dtype).reshape(problem.dims)
        self._x = problem.proximal[0].step(data, problem.beta)
        moved = norm((self._x - data).ravel())
        self.record(
            step=1.0,
            misfit=moved / math.sqrt(data.size),
            change=moved / (norm(self._x.ravel()) or math.inf),
            objective=moved**2 / 2 + problem.beta * problem.proximal[0].finite_value(self._x),
        )
        yield None
        yield Ending("one proximal step is the solution", True)
