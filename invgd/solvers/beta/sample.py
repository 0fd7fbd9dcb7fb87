"""A small problem that stands in for a large one while β is chosen."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.fft import fast_size
from invgd.objective.problem import Problem
from invgd.operators.blur import Blur
from invgd.operators.differences import is_even
from invgd.sampling.windows import spread_windows

TILE_SIDE = {1: 4096, 2: 128, 3: 32}
_SAMPLE_SHARE = 1 / 16
_SMALLEST_SAMPLE = 80_000


def sampled(problem: Problem, start: NDArray) -> tuple[Problem, NDArray]:
    """A stack of tiles of the problem and of its start; the problem itself if it cannot be cut.

    It can be when every operator is local and known: the identity or a blur, and differences or a
    denoiser.
    """
    blur, dims, parts = problem.operator, problem.dims, problem.parts
    is_local = (
        (blur is None or (type(blur) is Blur and blur.dims == blur.dimsd == dims))
        and all(is_even(p.operator) and p.operator.dims == dims for p in parts)
        and all(p.reference is None for p in parts)
        and all(part.prior.is_denoiser for part in problem.proximal)
        and not any(np.ndim(end) for end in problem.bounds or ())
    )
    if not is_local or problem.has_several_betas:
        return problem, start
    axes = {axis for part in parts for axis in part.operator.axes}
    for part in problem.proximal:
        axes |= set(range(len(dims))) - {part.prior.colour_axis(dims)}  # type: ignore[attr-defined]
    sizes = (1,) * len(dims) if blur is None else blur.psf.shape
    least = TILE_SIDE[min(len(axes), 3)] // (2 if blur is None else 1)
    sides = [
        min(fast_size(max(least, 4 * size)), side) if axis in axes else side
        for axis, (side, size) in enumerate(zip(dims, sizes, strict=True))
    ]
    windows = spread_windows(dims, sides, max(_SMALLEST_SAMPLE, int(_SAMPLE_SHARE * start.size)))

    def stacked(array: NDArray) -> NDArray:
        return np.stack([array.reshape(dims)[window] for window in windows])

    data = stacked(problem.data)
    weights = None if problem.weights is None else stacked(problem.weights)
    if blur is not None:  # Near a tile's edge the data hold light from outside it: leave them out.
        inside = np.zeros(data.shape, bool)
        inside[:, *(slice(k // 2, n - k // 2) for n, k in zip(sides, sizes, strict=True))] = True
        weights = inside if weights is None else weights * inside
    if data.size > start.size / 2 or (weights is not None and weights.sum() < 0.01 * data.size):
        return problem, start
    regularizer = problem.regularizer.of(
        (
            replace(
                part,
                operator=part.operator.on_grid(
                    data.shape, [axis + 1 for axis in part.operator.axes]
                ),
                grouped=tuple(axis + (axis > 0) for axis in part.grouped),
                gains=part.gains[:, None],
            )
            for part in parts
        ),
        (replace(part, is_stacked=True) for part in problem.proximal),
    )
    operator = None if blur is None else Blur(data.shape, blur.psf[None])
    background = None if problem.background is None else stacked(problem.background)
    small = problem.replace(
        operator=operator,
        data=data,
        weights=weights,
        background=background,
        regularizer=regularizer,
    )
    return small, stacked(start).ravel()
