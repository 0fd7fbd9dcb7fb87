"""Regularizers on working arrays: the recipes' own, and a user's carried over from the image."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective import Regularizer
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.operators.base import Operator
from invgd.operators.differences import Stencil, is_even
from invgd.sampling.layout import Layout


def is_portable(regularizer: Regularizer, layout: Layout) -> bool:
    """Whether it can be rebuilt on a tile or a padded image, and ignores an offset."""
    ndim = len(layout.with_channels(layout.grid, 0))
    return all(
        is_even(term.operator)
        and term.reference is None
        and term.grouped[:1] == (0,)
        and len(term.operator.dims) == ndim
        and layout.channel_axis not in term.operator.axes
        and {axis - 1 for axis in term.grouped[1:]} <= {layout.channel_axis}
        for term in regularizer.terms
    )


def require_fit(regularizer: Regularizer, shape: tuple[int, ...], method: str) -> None:
    if method in ("nonlocal", "best"):
        raise ValueError(f"regularizer cannot be given with method={method!r}, which makes its own")
    if not all(term.is_smooth for term in regularizer.terms):
        raise ValueError(
            f"regularizer may be a Denoiser alone, with the default method, got {regularizer!r} "
            f"with method={method!r}: state a Problem, and solve it"
        )
    if not check.fits(regularizer.dims, shape):
        raise ValueError(
            f"regularizer is for shape {regularizer.dims}, but image has shape {shape}"
        )


def carried_over(
    regularizer: Regularizer, layout: Layout, dims: tuple[int, ...], window: tuple[slice, ...]
) -> Regularizer:
    """A user's regularizer for working arrays of shape `dims`, which hold the image in `window`."""
    if is_portable(regularizer, layout):
        return Regularizer.of(_rebuilt(term, layout, dims) for term in regularizer.terms)
    view = _ImageOf(layout, dims, window)
    return Regularizer.of(replace(p, operator=p.operator @ view) for p in regularizer.terms)


def _rebuilt(term: PenaltyTerm, layout: Layout, dims: tuple[int, ...]) -> PenaltyTerm:
    stencil: Stencil = term.operator
    places = layout.with_channels(layout.axes, 0)
    operator = stencil.on_grid(dims, [places[axis] for axis in stencil.axes])
    gains = term.gains.reshape(1, -1, *[1] * (len(dims) - 1))
    return replace(term, operator=operator, grouped=(0, 1)[: len(term.grouped)], gains=gains)


class _ImageOf(Operator):
    """From a working array to the image inside it."""

    def __init__(self, layout: Layout, dims: tuple[int, ...], window: tuple[slice, ...]) -> None:
        super().__init__(dims, layout.with_channels(layout.grid, dims[0]), np.float32)
        self._layout, self._window = layout, window

    def _forward(self, x: NDArray) -> NDArray:
        return self._layout.image(x[self._window].copy())

    def _backward(self, y: NDArray) -> NDArray:
        x = np.zeros(self.dims, y.dtype)
        x[self._window] = self._layout.pixels(y[None], None).values
        return x
