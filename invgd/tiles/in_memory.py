"""Deblurring a very large picture in memory tile by tile, which needs a third of the room."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import threads
from invgd.imaging.deblurring import Deblurring
from invgd.imaging.recipe import FEWEST_SATURATED
from invgd.solvers import Result
from invgd.tiles.replay import record_stages
from invgd.tiles.tiling import Tiling

_LARGE, _LONGEST_SIDE = 3500**2, 2100
_MOST_OVERLAP = 0.08  # Of that side.


def restored_in_tiles(plan: Deblurring, image: NDArray, mask: NDArray | None) -> Result | None:
    """`None` if the picture is better restored whole. The steps told of are the longest tile's."""
    layout = plan.layout
    is_plain = plan.method == "auto" and plan.adapts and not (plan.sharpen or plan.is_dark)
    if not (is_plain and mask is None and len(layout.grid) == 2 and plan.boundary == "unknown"):
        return None
    if math.prod(layout.grid) < _LARGE:
        return None
    if isinstance(plan.saturation, str):
        is_shared = np.count_nonzero(image == (peak := image.max())) >= FEWEST_SATURATED
        plan = replace(plan, saturation=float(peak) if is_shared else None)
    tiling = Tiling.of(
        plan, record_stages(plan, image, None), masked=False, workers=threads.workers()
    )
    if max(tiling.overlap) > _MOST_OVERLAP * _LONGEST_SIDE:
        return None
    x = np.empty_like(image)
    told: list[Any] = []
    for cores in itertools.product(*map(_cores, layout.grid)):
        spans = [tiling.span(axis, core) for axis, core in enumerate(cores)]
        window = layout.with_channels(cores, slice(None))
        x[window] = tiling.restore(spans, tiling.read(image, spans), None, told.append)
    noise = plan.statistics.noise
    count = None if noise.rule is None else noise.repair(layout.whole(image, None)).defect_count
    result = plan.told(max(told, key=lambda each: (not each.converged, each.iterations)), x, count)
    return replace(result, stages={"deblur": result})


def _cores(side: int) -> list[slice]:
    edges = np.linspace(0, side, math.ceil(side / _LONGEST_SIDE) + 1).astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(edges)))
