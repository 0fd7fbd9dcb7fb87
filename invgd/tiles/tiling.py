"""Reading and restoring one tile, anywhere in the image."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd import patches
from invgd._kernels.threads import limited_to
from invgd.imaging.recipe import Recipe
from invgd.solvers import Result
from invgd.tiles.overlap import overlap_for
from invgd.tiles.replay import Recording, Replay, StageLog
from invgd.tiles.spans import Span


@dataclass(frozen=True, eq=False)
class Tiling:
    """All that a worker needs besides pixels. It is small, whatever the image's size."""

    plan: Recipe
    logs: dict[str, StageLog]
    overlap: tuple[int, ...]
    workers: int

    @classmethod
    def of(cls, plan: Recipe, recording: Recording, *, masked: bool, workers: int) -> "Tiling":
        overlap = overlap_for(plan, recording, masked)
        betas = [result.beta for result in recording.results.values() if result.beta is not None]
        if isinstance(plan.beta, str) and betas:  # The hybrid method finds β between its stages.
            plan = replace(plan, beta=betas[0])
        return cls(plan, recording.logs, overlap, workers)

    @property
    def _wraps(self) -> bool:
        return self.plan.boundary == "periodic"

    def span(self, axis: int, core: slice) -> Span:
        """What to read along a spatial axis, to restore `core` of it."""
        grid = self.plan.layout.grid
        # Patches lie on a mesh, which must be the whole image's.
        period = 1 if self.plan.refinement is None else patches.PERIOD[len(grid)]
        return Span.around(core, self.overlap[axis], grid[axis], self._wraps, period)

    def read(self, source: Any, spans: Sequence[Span]) -> NDArray:
        """A tile with its overlap, from anything that can be sliced."""
        layout = self.plan.layout
        axes = [axis for axis in range(source.ndim) if axis != layout.channel_axis]

        def joined(*window: slice) -> NDArray:
            if len(window) == len(spans):
                return np.asarray(source[layout.with_channels(window, slice(None))])
            parts = [joined(*window, piece) for piece in spans[len(window)].pieces]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axes[len(window)])

        return joined()

    def restore(
        self,
        spans: Sequence[Span],
        tile: NDArray,
        mask: NDArray | None,
        tell: Callable[[Result], Any] | None = None,
    ) -> NDArray:
        """The core of a tile that was read with these spans. `tell` gets its steps, with no x."""
        layout, statistics = self.plan.layout, self.plan.statistics
        core = [span.core for span in spans]
        valid = self._valid(spans, mask, tile.shape)
        if valid is not None and not valid.any():
            shape = tile[layout.with_channels(core, slice(None))].shape
            return np.full(shape, statistics.level, check.working_dtype(tile.dtype))
        tile, valid = self._checked(spans, tile, valid)
        stages = Replay(logs=self.logs)
        with limited_to(self.workers):
            repair = statistics.noise.repair(layout.whole(tile, valid))
            self.plan.restore(repair, stages)
            if tell:
                tell(replace(stages.outcome(lambda result: result), x=None, stages={}))
            return layout.image(self.plan.finished(stages.latest, repair)[:, :, *core])

    def _valid(
        self, spans: Sequence[Span], mask: NDArray | None, shape: tuple[int, ...]
    ) -> NDArray | None:
        """A boundary rule holds only at the image's edges, so data by a cut are left out."""
        if self.plan.boundary == "unknown":
            return mask
        layout, sizes, wraps = self.plan.layout, self.plan.psf.shape, self._wraps
        lines = [span.clear_of_cuts(n // 2, wraps) for span, n in zip(spans, sizes, strict=True)]
        grid = functools.reduce(np.logical_and.outer, lines)
        clear = np.broadcast_to(grid[layout.with_channels([slice(None)] * grid.ndim, None)], shape)
        return clear if mask is None else clear & mask

    def _checked(
        self, spans: Sequence[Span], tile: NDArray, valid: NDArray | None
    ) -> tuple[NDArray, NDArray | None]:
        extents = [f"{span.pieces[0].start}:{span.pieces[-1].stop}" for span in spans]
        window = ", ".join(self.plan.layout.with_channels(extents, ":"))
        return check.weighted_data(f"image[{window}]", tile, "mask", valid)
