"""Terms whose proximal step is a denoiser."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd import patches
from invgd.noise.colours import principal_colours
from invgd.noise.field import Field
from invgd.objective.functions.proximal import checked_step
from invgd.objective.term import Term
from invgd.sampling.layout import Pixels

_MOST_COLOURS = 4


class Hint(NamedTuple):
    """What a method knows beyond the point that it hands to a denoiser."""

    pilot: NDArray  # A model with less noise.
    count: int  # type: ignore[assignment]  # The steps so far.
    progress: float  # The share of its schedule that is done.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DenoiserTerm(Term):
    """Its `prox` takes a shaped model, and a `Hint` or `None` for `near`."""

    is_denoiser = True

    def value(self, y: NDArray) -> float:
        raise TypeError(f"{self!r} has no value: it is known only by what it does to an image")

    def finite_value(self, y: NDArray) -> float:
        return 0.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ImageDenoiser(DenoiserTerm):
    """A user's `function`, or ours. If it `is_stacked`, the model is a stack of images."""

    function: Callable[[NDArray, float], ArrayLike] | None
    shape: tuple[int, ...]
    channel_axis: int | None
    is_stacked: bool = False

    @property
    def dims(self) -> tuple[int, ...]:
        return self.shape

    def prox(self, v: NDArray, step: float, near: Hint | None = None) -> NDArray:
        field = Field(math.sqrt(self.scale * step))
        if not self.is_stacked:
            return self.denoised(v, field, near)
        hints = [near and near._replace(pilot=near.pilot[n]) for n in range(len(v))]
        return np.stack(
            [self.denoised(*each) for each in zip(v, [field] * len(v), hints, strict=True)]
        )

    def colour_axis(self, shape: tuple[int, ...]) -> int | None:
        if self.channel_axis is not None:
            return check.axis("channel_axis", self.channel_axis, len(shape))
        return len(shape) - 1 if len(shape) > 2 and shape[-1] <= _MOST_COLOURS else None

    def spatial_axes(self, dims: tuple[int, ...]) -> list[int]:
        colour = self.colour_axis(dims[self.is_stacked :])
        return [a + self.is_stacked for a in range(len(dims) - self.is_stacked) if a != colour]

    def denoised(self, image: NDArray, field: Field, hint: Hint | None = None) -> NDArray:
        """For a complex image, the noise is that of each part."""
        if self.function is None:
            return self._by_patches(image, field, hint)
        if np.iscomplexobj(image):
            return self.denoised(image.real, field) + 1j * self.denoised(image.imag, field)
        return checked_step(repr(self), self.function(image.copy(), field.sigma), image)

    def _by_patches(self, image: NDArray, field: Field, hint: Hint | None) -> NDArray:
        result = np.empty(image.shape, image.dtype)
        noisy, out = self._arranged(image), self._arranged(result)
        pilot = None if hint is None else self._arranged(hint.pilot)
        for each in np.ndindex(noisy.shape[1:-3]):  # Further leading axes hold separate volumes.
            at: Any = (slice(None), *each)
            values = _in_real_channels(noisy[at])
            guide = values if pilot is None else _in_real_channels(pilot[at])
            colours = principal_colours(Pixels(guide[:, None], None), field, field.sigma or 1)[1]
            covariance = patches.Covariance.of(field, values, colours)
            if hint is None:
                estimate = patches.denoised(values, covariance, colours)
            else:
                estimate = patches.refined(values, covariance, colours, guide, *hint[1:])
            if np.iscomplexobj(image):
                out.real[at], out.imag[at] = np.split(estimate, 2)
            else:
                out[at] = estimate
        return result

    def _arranged(self, image: NDArray) -> NDArray:
        """A view with the channels first, and no other axis of one entry."""
        axis = self.colour_axis(image.shape)
        view = image[None] if axis is None else np.moveaxis(image, axis, 0)
        view = view.squeeze(tuple(a for a, side in enumerate(view.shape) if a and side == 1))
        return view if view.ndim > 1 else view[:, None]

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Denoiser({'' if self.function is None else name})"


def _in_real_channels(values: NDArray) -> NDArray:
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values
