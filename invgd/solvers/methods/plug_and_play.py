"""ADMM with a denoiser: where it starts, and the noise levels that the denoiser is given."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import add_scaled, norm
from invgd.objective.functions.denoising import Hint
from invgd.objective.functions.penalties import Huber
from invgd.objective.lower import Objective
from invgd.objective.regularizer import Regularizer
from invgd.operators.differences import Gradient
from invgd.solvers.loop import Solver, WarmRun, finish
from invgd.solvers.methods.data_step import DataStep
from invgd.solvers.methods.splits import Split
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import Ending

# Set on blur, inpainting, CT and MRI of six images that no benchmark uses.
_STEPS, _TRIAL_STEPS = 22, 12
_VARIATION_PER_DENOISER = 0.4  # Total variation's β times the mean slope, over the denoiser's β.
_FIRST_LEVEL = 3.0  # In mean slopes of the convex solution.
_MOST_FALL = 12.0
# The last μ beside the data's mean curvature: for our denoiser, and for another.
_OWN_MU, _FOREIGN_MU = 2.5, 0.7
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

    The denoiser's scale is μ times the square of the level. A continued run begins afresh: going
    on from this one's end would hide that too small a β lets the noise grow.
    """

    unfinished = _INCOMPLETE

    def __init__(
        self, solver: Any, objective: Objective, x0: NDArray, starter: Solver, length: int = _STEPS
    ) -> None:
        """`starter` finds the solution under total variation."""
        super().__init__(solver, objective)
        self._starter, self._length, self._start, self._x = starter, length, x0, x0
        self._terms = objective.proximal
        self._denoiser = next(term for term in self._terms if term.is_denoiser)
        self._copies = [x0] * len(self._terms)
        self._failure: Ending | None = None

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "DenoiserRun":
        """A shorter run, to try β by."""
        return DenoiserRun(self.solver, objective, self._start, self._starter, _TRIAL_STEPS)

    def model(self) -> NDArray:
        """A `ProxOperator`'s copy, which is exactly sparse, say; or else the fit to the data."""
        pairs = zip(self._terms, self._copies, strict=True)
        return self.objective.clipped(next((z for t, z in pairs if not t.is_denoiser), self._x))

    def step(self) -> Ending | None:
        if failure := self._failure if self.count else self._begin():
            return failure
        x, data, count = self._x, self._data, len(self._terms)
        mu, centre = self._mu(self.count), x.copy()
        for number, split in enumerate(self._splits):
            split.rescale(mu)
            force = split.step(functools.partial(self._prox, number), x, mu)
            add_scaled(centre, -1 / (count * mu), force)
            del force
        self._failure, self._x = data.solve(centre, count * mu), data.state.model().copy()
        pairs = zip(self._terms, self._copies, strict=True)
        self.record(
            step=1 / mu,
            misfit=data.state.misfit(),
            change=norm(self._x - x) / (data.state.size or math.inf),
            objective=data.value + sum(term.finite_value(z) for term, z in pairs),
            inner_iterations=data.count,
        )
        return None

    def ending(self) -> Ending | None:
        if self.count < len(self._sigmas):
            return None
        apart = max(norm(self._x - z) for z in self._copies) / math.sqrt(self._x.size)
        return _APART if apart > _MOST_DISAGREEMENT * self._sigmas[-1] else _COMPLETE

    def _prox(self, number: int, v: NDArray, step: float) -> NDArray:
        dims = self.objective.dims
        pilot = ((self._x + self._copies[number]) / 2).reshape(dims)
        hint = Hint(pilot, self.count, self.count / len(self._sigmas))
        self._copies[number] = self._terms[number].prox(v.reshape(dims), step, hint).ravel()
        return self._copies[number]

    def _mu(self, count: int) -> float:
        return self._denoiser.scale / self._sigmas[min(count, len(self._sigmas) - 1)] ** 2

    def _begin(self) -> Ending | None:
        given = getattr(self.solver, "sigmas", None)
        start, slope = (self._start, 0.0) if given else self._convex_start()
        self._data = data = DataStep(self.objective, start.copy(), self.solver.preconditioner)
        self._sigmas = given or self._scheduled(self._denoiser.scale / data.curvature, slope)
        self._copies = [data.state.model().copy()] * len(self._terms)
        self._splits = [Split(self._mu(0)) for _ in self._terms]
        failure = data.solve(self._copies[0], len(self._terms) * self._mu(0))
        self._x = data.state.model().copy()
        return failure

    def _scheduled(self, variance: float, slope: float) -> list[float]:
        """`variance` is the denoiser's scale over the data's mean curvature."""
        solver = self.solver
        count = self._length if solver.tol else max(min(self._length, solver.max_iter), 1)
        last = math.sqrt(variance / (_FOREIGN_MU if self._denoiser.function else _OWN_MU))
        first = max(_FIRST_LEVEL * slope, last)
        gone = np.minimum(np.arange(1, count + 1) / (0.9 * count), 1) ** 2
        return (first * max(last / first, 1 / _MOST_FALL) ** gone).tolist()

    def _convex_start(self) -> tuple[NDArray, float]:
        """The solution under total variation as strong as the denoiser, and its mean slope.

        How strong that is depends on the slope, so the two are found in turn.
        """
        objective, x = self.objective, self._start
        run: Any = None
        axes = self._denoiser.spatial_axes(objective.dims)[-3:]
        (variation,) = Regularizer(Gradient(objective.dims, axes=axes), Huber()).terms
        weight = _VARIATION_PER_DENOISER * self._denoiser.scale
        rough = rough_model(objective.with_terms([variation]), x)
        slope = variation.mean_magnitude(variation.output(rough))
        for _ in range(_MOST_ROUNDS if slope else 0):
            smooth = [term.times(slope / weight) for term in objective.smooth]
            convex = objective.with_terms([variation, *smooth], weight / slope)
            run = run.continued(convex) if run else self._starter.start(convex, x.copy())
            x = finish(run).x.copy()
            slope, before = variation.mean_magnitude(variation.output(x)), slope
            if not slope or 1 / _SAME_SLOPE < slope / before < _SAME_SLOPE:
                break
        return x, slope
