"""A denoiser in the regularizer's place: plug-and-play (Venkatakrishnan and others, 2013)."""

from collections.abc import Callable

from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.noise import Noise
from invgd.objective.functions.denoising import ImageDenoiser
from invgd.objective.regularizer import Regularizer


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

    >>> import numpy as np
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
        self._term = ImageDenoiser(function=function, shape=shape, channel_axis=channel_axis)
        self.terms = (self._term,)

    def __call__(self, image: ArrayLike, sigma: float | Noise) -> NDArray:
        """The image, denoised. Ours also takes a measured `Noise`, of any kind."""
        array = check.finite_array("image", image, allow_complex=True)
        field = (sigma if isinstance(sigma, Noise) else Noise(sigma)).field
        return self._term.denoised(
            array.astype(check.working_dtype(array.dtype), copy=False), field
        )
