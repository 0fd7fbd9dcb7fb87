"""The stages that `method="best"` adds: a denoiser as the prior, from the default's result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import patches
from invgd.imaging.stages import Stages
from invgd.imaging.statistics import Statistics
from invgd.objective import Problem, Regularizer
from invgd.objective.functions.denoising import DenoiserTerm, Hint
from invgd.sampling.layout import Layout
from invgd.solvers import ADMM


class Refinement(NamedTuple):
    """What is chosen for those stages."""

    level: float  # Of the noise, as the denoiser is told it, in working units.
    #: The share of the default's result that is kept: where there is content, and on a ground.
    kept: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkingPrior(DenoiserTerm):
    """A denoiser for working arrays: ours, or a user's, who sees them as images.

    `noise` is of level one, and white by default. `pilot` is a first estimate.
    """

    layout: Layout
    statistics: Statistics
    foreign: Any
    noise: list[patches.Covariance] | None = None  # For each tile.
    pilot: NDArray | None = None

    def prox(self, v: NDArray, step: float, near: Hint | None = None) -> NDArray:
        level = (self.scale * step) ** 0.5
        tiles = [self._on_tile(v, tile, level, near) for tile in range(v.shape[1])]
        return tiles[0][:, None] if len(tiles) == 1 else np.stack(tiles, axis=1)

    def _on_tile(self, point: NDArray, tile: int, level: float, hint: Hint | None) -> NDArray:
        layout, statistics = self.layout, self.statistics
        if self.foreign is not None:
            image = layout.image(statistics.restored(point[:, tile : tile + 1].copy()))
            level *= statistics.unit * (statistics.noise.plateau if self.noise else 1)
            values = layout.whole(self.foreign(image, level), None).values
            return statistics.rotated(statistics.centred(values))[:, 0]
        noise = patches.Covariance(np.ones(len(point))) if self.noise is None else self.noise[tile]
        if hint is not None:
            arguments = noise.scaled(level), None, hint.pilot[:, tile], hint.count, hint.progress
            return patches.refined(point[:, tile], *arguments)
        pilot = None if self.pilot is None else self.pilot[:, tile]
        return patches.denoised(point[:, tile], noise.scaled(level), None, pilot)


def refined(
    problem: Problem,
    start: NDArray,
    prior: WorkingPrior,
    variance: float,
    solver: ADMM,
    stages: Stages,
    kept: Any,
) -> NDArray:
    """The solution under the prior, with the share `kept` of `start` mixed back in.

    The problem keeps its β, which is the one that a user sees; `variance` is the denoiser's.
    """
    regularizer = Regularizer.of([prior.times(variance / problem.beta)])
    x = stages.solve("patches", problem.replace(regularizer=regularizer), solver, start)
    if np.any(kept):
        x += kept * (start - x)  # In place, since the stage's result is the recipe's.
    return x
