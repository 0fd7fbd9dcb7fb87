"""A small problem that stands in for a large one while β is chosen."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.fft import fast_size
from invgd.objective.lower import Objective
from invgd.operators.blur import Blur
from invgd.operators.differences import is_even
from invgd.sampling.windows import spread_windows

TILE_SIDE = {1: 4096, 2: 128, 3: 32}
_SAMPLE_SHARE = 1 / 16
_SMALLEST_SAMPLE = 80_000


def sampled(objective: Objective, start: NDArray) -> tuple[Objective, NDArray]:
    """A stack of tiles of the objective and of its start; the objective itself if it cannot be cut.

    It can be when every operator is local and known: the identity or a blur, and differences or a
    denoiser.
    """
    blur, dims, whole = objective.operator, objective.dims, objective.sets.whole
    terms = [term for prior in objective.priors for term in prior]
    is_local = (
        len(objective.priors) == 1
        and (blur is None or (type(blur) is Blur and blur.dims == blur.dimsd == dims))
        and all(t.is_denoiser or (t.is_smooth and is_even(t.operator)) for t in terms)
        and all(t.reference is None and t.dims in (dims, ()) for t in terms)
        and not any(np.ndim(end) for end in objective.bounds or ())
        and not hasattr(whole.loss, "working")  # A user's likelihood has each datum's place in it.
    )
    if not is_local:
        return objective, start
    axes = {a for t in terms for a in (t.spatial_axes(dims) if t.is_denoiser else t.operator.axes)}
    sizes = (1,) * len(dims) if blur is None else blur.psf.shape
    least = TILE_SIDE[min(len(axes), 3)] // (2 if blur is None else 1)
    sides = [
        min(fast_size(max(least, 4 * size)), side) if axis in axes else side
        for axis, (side, size) in enumerate(zip(dims, sizes, strict=True))
    ]
    windows = spread_windows(dims, sides, max(_SMALLEST_SAMPLE, int(_SAMPLE_SHARE * start.size)))

    def stacked(array: Any) -> Any:
        return None if array is None else np.stack([array.reshape(dims)[at] for at in windows])

    def on_tiles(term: Any) -> Any:
        if term.is_denoiser:
            return replace(term, is_stacked=True)
        operator = term.operator.on_grid(data.shape, [axis + 1 for axis in term.operator.axes])
        grouped = tuple(axis + (axis > 0) for axis in term.grouped)
        return replace(term, operator=operator, grouped=grouped, gains=term.gains[:, None])

    data, weights = stacked(whole.data), stacked(whole.weights)
    if blur is not None:  # Near a tile's edge the data hold light from outside it: leave them out.
        inside = np.zeros(data.shape, bool)
        inside[:, *(slice(k // 2, n - k // 2) for n, k in zip(sides, sizes, strict=True))] = True
        weights = inside if weights is None else weights * inside
    if data.size > start.size / 2 or (weights is not None and np.mean(weights > 0) < 0.01):
        return objective, start
    operator = None if blur is None else Blur(data.shape, blur.psf[None])
    tiles = replace(
        whole, operator=operator, data=data, weights=weights, background=stacked(whole.background)
    )
    small = replace(objective, dims=data.shape, priors=(tuple(map(on_tiles, terms)),))
    return small.with_sets(replace(objective.sets, each=(tiles,))), stacked(start).ravel()
