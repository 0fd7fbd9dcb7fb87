"""ADMM with a denoiser: where it starts, and the noise levels that the denoiser is given."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.vectors import norm
from invgd.objective.penalties import Huber
from invgd.objective.problem import Problem
from invgd.objective.proximal import Hint, ProximalPart
from invgd.objective.regularizer import Regularizer
from invgd.operators.differences import Gradient
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.data_step import DataStep
from invgd.solvers.run import WarmRun, finish
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import AS_ASKED, Ending

# Set on blur, inpainting, CT and MRI of six images that no benchmark uses.
_STEPS, _TRIAL_STEPS = 22, 12
_VARIATION_PER_DENOISER = 0.4  # Total variation's β times the mean slope, over the denoiser's β.
_FIRST_LEVEL = 3.0  # In mean slopes of the convex solution.
_MOST_FALL = 12.0
# The last penalty beside the data's mean curvature: for our denoiser, and for another.
_OWN_PENALTY, _FOREIGN_PENALTY = 2.5, 0.7
_MOST_DISAGREEMENT = 1.0  # Between the denoiser and the data, in its noise levels.
_SAME_SLOPE, _MOST_ROUNDS = 1.4, 3

_COMPLETE = Ending("the denoiser's schedule of noise levels is complete", True)
_INCOMPLETE = Ending("reached max_iter before the denoiser's schedule was complete")
_APART = Ending(
    "the denoiser and the data do not come to agree: check that it takes sigma in the model's "
    "units and keeps the model's range"
)


class DenoiserRun(WarmRun):
    """Large noise levels fill what the data do not see; small ones keep the detail that they do.

    The denoiser's β is ρ times the square of the level. A continued run begins afresh: going
    on from this one's end would hide that too small a β lets the noise grow.
    """

    def __init__(self, solver: Any, problem: Problem, x0: NDArray, length: int = _STEPS) -> None:
        super().__init__(problem)
        self._solver, self._length, self._start = solver, length, x0
        self._parts = [part for part in problem.proximal if part.scale]
        self._denoiser: Any = next(part for part in self._parts if part.prior.is_denoiser)
        self._x = x0.reshape(problem.dims)
        self._copies = [self._x] * len(self._parts)
        self.history["inner_iterations"] = []

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "DenoiserRun":
        """A shorter run, to try β by."""
        return DenoiserRun(self._solver, problem, self._start, _TRIAL_STEPS)

    def model(self) -> NDArray:
        """A `ProxOperator`'s copy, which is exactly sparse, say; or else the fit to the data."""
        pairs = zip(self._parts, self._copies, strict=True)
        x = next((z for part, z in pairs if not part.prior.is_denoiser), self._x)
        bounds = self.problem.bounds
        return x if bounds is None else x.ravel().clip(*bounds).astype(x.dtype).reshape(x.shape)

    def steps(self) -> Iterator[Ending | None]:
        solver, variance = self._solver, self.problem.beta * self._denoiser.scale
        start = self._start
        if not solver.sigmas:
            start, self._slope = _convex_start(self.problem, self._denoiser, start)
        data = DataStep(self.problem, start.copy(), solver.preconditioner, self.is_lenient)
        sigmas = solver.sigmas or self._scheduled(variance / data.curvature)
        self._x, penalty = data.x.copy(), variance / sigmas[0] ** 2
        self._copies = [self._x] * len(self._parts)
        multipliers = [np.zeros_like(self._x) for _ in self._parts]
        failure = self._fit(data, multipliers, penalty)
        while not failure and self.count < solver.max_iter:
            sigma, before = sigmas[min(self.count, len(sigmas) - 1)], self._x
            softening, penalty = penalty * sigma**2 / variance, variance / sigma**2
            for number, (part, u) in enumerate(zip(self._parts, multipliers, strict=True)):
                pilot = (self._x + self._copies[number]) / 2
                u *= softening
                u += self._x
                hint = Hint(pilot, self.count, self.count / len(sigmas))
                self._copies[number] = part.step(u, self.problem.beta / penalty, hint)
                u -= self._copies[number]
                del pilot, hint
            failure = self._fit(data, multipliers, penalty)
            self._record(data, penalty, norm(self._x - before))
            del before
            yield None
            if self.count >= len(sigmas) and solver.tol:
                apart = max(norm(self._x - z) for z in self._copies) / math.sqrt(self._x.size)
                yield _APART if apart > _MOST_DISAGREEMENT * sigma else _COMPLETE
        yield failure or (_INCOMPLETE if solver.tol else AS_ASKED)

    def _fit(self, data: DataStep, multipliers: list[NDArray], penalty: float) -> Ending | None:
        centre: Any = sum(z - u for z, u in zip(self._copies, multipliers, strict=True))
        centre /= len(multipliers)
        failure = data.solve(centre, len(multipliers) * penalty)
        self._x = data.x.copy()
        return failure

    def _record(self, data: DataStep, penalty: float, moved: float) -> None:
        pairs = zip(self._parts, self._copies, strict=True)
        self.record(
            step=1 / penalty,
            misfit=data.state.misfit(),
            change=moved / (data.state.size or math.inf),
            objective=data.value + self.problem.beta * sum(p.finite_value(z) for p, z in pairs),
            inner_iterations=data.count,
        )

    def _scheduled(self, variance: float) -> list[float]:
        """`variance` is the denoiser's β over the data's mean curvature."""
        solver = self._solver
        count = self._length if solver.tol else max(min(self._length, solver.max_iter), 1)
        last_penalty = _OWN_PENALTY if self._denoiser.prior.is_ours else _FOREIGN_PENALTY
        last = math.sqrt(variance / last_penalty)
        first = max(_FIRST_LEVEL * self._slope, last)
        gone = np.minimum(np.arange(1, count + 1) / (0.9 * count), 1) ** 2
        return (first * max(last / first, 1 / _MOST_FALL) ** gone).tolist()


class Convex(NamedTuple):
    x: NDArray
    slope: float  # The mean magnitude of its gradient.


def _convex_start(problem: Problem, part: ProximalPart, x0: NDArray) -> Convex:
    """The solution under total variation as strong as the denoiser.

    How strong that is depends on its slope, so the two are found in turn.
    """
    prior: Any = part.prior
    dims = problem.dims
    colour = prior.colour_axis(dims[part.is_stacked :])
    colour = None if colour is None else colour + part.is_stacked
    axes = [axis for axis in range(part.is_stacked, len(dims)) if axis != colour][-3:]
    variation = Regularizer(Gradient(dims, axes=axes), Huber())
    ordinary = problem.beta * Regularizer.of(problem.parts)
    weight = _VARIATION_PER_DENOISER * problem.beta * part.scale

    def slope_of(x: NDArray) -> float:
        each = variation.parts[0]
        return float(each.magnitudes(each.output(x.ravel())).mean(dtype=float))

    run, solver = None, AugmentedLagrangian(tol=0.05, max_iter=60)
    slope = slope_of(rough_model(problem.replace(regularizer=variation, beta=1.0), x0))
    for _ in range(_MOST_ROUNDS if slope else 0):
        convex = problem.replace(
            regularizer=variation + ordinary * (slope / weight), beta=weight / slope
        )
        run = run.continued(convex) if run else solver.start(convex, x0.copy())
        x0 = finish(run).x.flatten()
        slope, before = slope_of(x0), slope
        if not slope or 1 / _SAME_SLOPE < slope / before < _SAME_SLOPE:
            break
    return Convex(x0, slope)
