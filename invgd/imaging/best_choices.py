"""How much of the default's result `denoise(method="best")` keeps, by an estimate of the error."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd.imaging.best import Refinement
from invgd.imaging.denoising import Denoising
from invgd.imaging.source import Source
from invgd.imaging.stages import Stages
from invgd.sampling.layout import Pixels

_TILE_SIDE, _SAMPLE_SIZE = {1: 8192, 2: 192, 3: 40}, 70_000
_NUDGE = 0.2  # In noise levels.
# Set on the captured shots and on the scenes of benchmarks/scenes.py. The estimate knows only the
# noise that was measured, and correlated noise has wider ripples too, which the patches remove.
_LEAST_KEPT, _KEPT_IF_CORRELATED = 0.15, 0.25


def refinement_for(plan: Denoising, source: Source) -> Refinement:
    """For a plan with its own choice of β."""
    whole = Refinement(plan.statistics.sigma)
    if plan.denoiser is not None or plan.is_plain_picture:
        return whole
    if plan.statistics.noise.plateau > 1 and not source.is_mostly_empty:
        return whole._replace(kept=(_KEPT_IF_CORRELATED,) * 2)
    ndim = len(plan.layout.grid)
    sample = plan.statistics.noise.repair(source.sample([_TILE_SIDE[ndim]] * ndim, _SAMPLE_SIZE))
    regions = plan.regions(sample, source, apart=plan.ground_weight < 1)[0]

    statistics, pixels = plan.statistics, sample.pixels
    noise = statistics.noise.sigma * statistics.noise.draw(plan.levels(pixels))
    on_sample = replace(plan, refinement=whole, sharpen=False)

    def results(values: NDArray) -> list[NDArray]:
        """The default's and the patches', in the image's colours."""
        stages = Stages()
        on_sample.restore(sample._replace(pixels=Pixels(values, pixels.valid)), stages)
        return [statistics.unrotated(stages.results[name].x) for name in ("denoise", "patches")]

    convex, patched = results(pixels.values)
    nudged = results(pixels.values + (_NUDGE * noise).astype(pixels.values.dtype))
    difference = convex - patched
    # Stein's estimate is a parabola in the share kept.
    followed = (nudged[0] - nudged[1] - difference) / _NUDGE * noise / statistics.unit
    slope = (statistics.centred(pixels.values) - patched) * difference - followed
    kept = []
    for region in regions:
        where = True if region is None else region
        bend = np.sum(np.square(difference), where=where, dtype=float)
        share = np.sum(slope, where=where, dtype=float) / bend if bend else 1.0
        kept.append(float(np.clip(share, _LEAST_KEPT, 1)))
    return whole._replace(kept=(kept[0], kept[-1]))
