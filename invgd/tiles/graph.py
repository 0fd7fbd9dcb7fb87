"""The Dask graph: one task for each tile."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.imaging.recipe import FEWEST_SATURATED, Recipe
from invgd.sampling.lazy import storage_of
from invgd.tiles.spans import Span
from invgd.tiles.tiling import Tiling

# Chunks are joined until they are this many overlaps long, which bounds the wasted work.
_LEAST_OVERLAPS = 2

Spans = list[list[Span]]  # For each spatial axis, those of its tiles.


def restored_array(tiling: Tiling, image: da.Array, mask: Any) -> da.Array:
    layout = tiling.plan.layout
    chunks = [sizes for axis, sizes in enumerate(image.chunks) if axis != layout.channel_axis]
    spans = [
        [tiling.span(axis, core) for core in _cores(sizes, _LEAST_OVERLAPS * tiling.overlap[axis])]
        for axis, sizes in enumerate(chunks)
    ]
    sizes = [tuple(span.core.stop - span.core.start for span in line) for line in spans]
    return da.map_blocks(
        functools.partial(_restore, tiling, spans),
        _overlapped(tiling, image, spans),
        None if mask is None else _overlapped(tiling, da.asarray(mask), spans),
        chunks=layout.with_channels(sizes, _channels(tiling, image)),
        meta=np.empty((0,) * image.ndim, check.working_dtype(image.dtype)),
    )


def with_fixed_saturation(plan: Recipe, image: da.Array, mask: Any) -> Recipe:
    """The plan with a level in place of `"auto"`. A sample would miss it, so all is read once."""
    if not isinstance(plan.saturation, str):
        return plan
    peaks = da.map_blocks(
        _peak,
        image,
        None if mask is None else da.asarray(mask).rechunk(image.chunks),
        new_axis=image.ndim,
        chunks=(*[1] * image.ndim, 2),
        meta=np.empty((0,) * (image.ndim + 1)),
    )
    levels, counts = peaks.compute().reshape(-1, 2).T
    is_shared = counts[levels == levels.max()].sum() >= FEWEST_SATURATED
    return replace(plan, saturation=float(levels.max()) if is_shared else None)


def _peak(chunk: NDArray, mask: NDArray | None) -> NDArray:
    """The highest valid value, and how many pixels have it."""
    values = chunk if mask is None else chunk[mask]
    level = values.max() if values.size else -np.inf
    return np.array([level, np.count_nonzero(values == level)], float, ndmin=chunk.ndim + 1)


def _cores(chunks: Sequence[int], least: int) -> list[slice]:
    edges, side = [0], sum(chunks)
    for edge in itertools.accumulate(chunks):
        if edge - edges[-1] >= max(least, 1) and edge < side:
            edges.append(edge)
    return list(itertools.starmap(slice, itertools.pairwise([*edges, side])))


def _overlapped(tiling: Tiling, array: da.Array, spans: Spans) -> da.Array:
    """An array whose chunks are the tiles with their overlaps."""
    layout = tiling.plan.layout
    lengths = [tuple(span.length for span in line) for line in spans]
    chunks = layout.with_channels(lengths, _channels(tiling, array))
    if (storage := storage_of(array)) is not None:
        # Shared chunks would wait in memory for all their neighbours, a whole row at a time.
        read = functools.partial(_read, tiling, spans, storage)
        return da.map_blocks(read, chunks=chunks, meta=np.empty((0,) * array.ndim, array.dtype))
    for axis, line in enumerate(layout.with_channels(spans, None)):
        if line is not None:
            before = (slice(None),) * axis
            pieces = [array[*before, piece] for span in line for piece in span.pieces]
            array = da.concatenate(pieces, axis)
    return array.rechunk(chunks, method="tasks")


def _channels(tiling: Tiling, array: da.Array) -> tuple[int] | None:
    axis = tiling.plan.layout.channel_axis
    return None if axis is None else (array.shape[axis],)


def _read(tiling: Tiling, spans: Spans, storage: Any, block_id: Any = None) -> NDArray:
    return tiling.read(storage, _at(tiling, spans, block_id))


def _restore(
    tiling: Tiling, spans: Spans, tile: NDArray, mask: NDArray | None, block_id: Any = None
) -> NDArray:
    return tiling.restore(_at(tiling, spans, block_id), tile, mask)


def _at(tiling: Tiling, spans: Spans, block_id: tuple[int, ...]) -> list[Span]:
    lines = tiling.plan.layout.with_channels(spans, None)
    return [line[index] for line, index in zip(lines, block_id, strict=True) if line is not None]
