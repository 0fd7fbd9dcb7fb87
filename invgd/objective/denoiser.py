"""A denoiser in the regularizer's place: plug-and-play (Venkatakrishnan and others, 2013)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd import patches
from invgd.noise import Noise
from invgd.noise.colours import principal_colours
from invgd.noise.field import Field
from invgd.objective.proximal import Hint, ProximalPart, checked_step
from invgd.objective.regularizer import Regularizer
from invgd.sampling.layout import Pixels

_MOST_COLOURS = 4


class Denoiser(Regularizer):
    """The prior whose proximal step is a denoiser. `solve` hands it to `ADMM`.

    Its β is a variance: with the identity as operator, the solution is the data denoised at σ = √β.
    It adds to other regularizers, but has no value or gradient. It can also be called on an image.

    Args:
        function: `function(image, sigma)` returns the image with white noise of that standard
            deviation removed. It gets real arrays in the model's shape and units; a complex model's
            two parts come in turn. By default ours, which filters groups of similar patches in
            one to three dimensions.
        dims: The model's shape, if the operator is flat, as a matrix is.
        channel_axis: The axis of colour channels; by default a last one of up to four entries,
            after two others.

    >>> stripes = np.kron(np.ones((64, 8)), [0.0, 0, 0, 0, 50, 50, 50, 50])
    >>> noisy = stripes + np.random.default_rng(0).normal(0, 10, stripes.shape)
    >>> bool(np.std(Denoiser()(noisy, 10) - stripes) < 2)
    True
    """

    def __init__(
        self,
        function: Callable[[NDArray, float], ArrayLike] | None = None,
        *,
        dims: int | tuple[int, ...] | None = None,
        channel_axis: int | None = None,
    ) -> None:
        if function is not None and not callable(function):
            raise TypeError(
                f"function must be callable as function(image, sigma), got {function!r}"
            )
        shape = () if dims is None else check.shape("dims", dims)
        self.function = function
        self._prior = DenoiserPrior(function, shape, channel_axis)
        self.proximal = (ProximalPart(self._prior),)

    def __call__(self, image: ArrayLike, sigma: float | Noise) -> NDArray:
        """The image, denoised. Ours also takes a measured `Noise`, of any kind."""
        array = check.finite_array("image", image, allow_complex=True)
        field = (sigma if isinstance(sigma, Noise) else Noise(sigma)).field
        return self._prior.denoised(
            array.astype(check.working_dtype(array.dtype), copy=False), field
        )


@dataclass(frozen=True, eq=False, repr=False)
class DenoiserPrior:
    function: Callable[[NDArray, float], ArrayLike] | None
    dims: tuple[int, ...]
    channel_axis: int | None
    is_denoiser: bool = True

    @property
    def is_ours(self) -> bool:
        return self.function is None

    def step(self, point: NDArray, weight: float, hint: Hint | None) -> NDArray:
        return self.denoised(point, Field(math.sqrt(weight)), hint)

    def value(self, x: NDArray) -> float:
        raise TypeError(f"{self!r} has no value: it is known only by what it does to an image")

    def colour_axis(self, shape: tuple[int, ...]) -> int | None:
        if self.channel_axis is not None:
            return check.axis("channel_axis", self.channel_axis, len(shape))
        return len(shape) - 1 if len(shape) > 2 and shape[-1] <= _MOST_COLOURS else None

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
