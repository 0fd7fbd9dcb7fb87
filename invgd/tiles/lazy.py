"""Restoring a Dask image, with a task for each tile."""

from dataclasses import dataclass, replace
from typing import Any

from invgd._kernels import threads
from invgd.imaging.recipe import Recipe
from invgd.solvers import Callback, Result
from invgd.tiles.graph import restored_array, with_fixed_saturation
from invgd.tiles.replay import record_stages
from invgd.tiles.tiling import Tiling


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LazyResult(Result):
    """Its steps and history are the sample's. The commands cut their own tiles with `tiling`."""

    tiling: Tiling


def restore_lazily(
    plan: Recipe, image: Any, mask: Any, callback: Callback | None, progress: bool
) -> LazyResult:
    """A result whose `x` is a Dask array that restores a tile for each of its chunks."""
    _require_lazy_options(plan, callback, progress)
    plan = with_fixed_saturation(plan, image, mask)
    recording = record_stages(plan, image, mask)
    # Dask runs a tile on every core, so more threads in each would only compete.
    tiling = Tiling.of(plan, recording, masked=mask is not None, workers=threads.limit() or 1)
    on_sample = recording.outcome(lambda result: result)
    result = plan.told(on_sample, restored_array(tiling, image, mask), defect_count=None)
    result = replace(result, message=f"lazy; on a sample, {result.message}", stages={})
    return LazyResult(**vars(result), tiling=tiling)


def _require_lazy_options(plan: Recipe, callback: Callback | None, progress: bool) -> None:
    if callback is not None:
        raise ValueError("callback cannot follow a Dask image, whose tiles are restored later")
    if progress:
        raise ValueError(
            "progress cannot be shown for a Dask image, whose tiles are restored later: "
            "compute result.x inside `with dask.diagnostics.ProgressBar():`"
        )
    if plan.solver is not None and not isinstance(plan.solver.preconditioner, str | None):
        raise ValueError(
            "solver's preconditioner must be a name or None for a Dask image: "
            "an operator cannot be cut into tiles"
        )
