"""Deblurring with an unknown kernel: find the kernel, then deblur as usual.

`scene` picks the pixels to look at. On them `pyramid` alternates, from coarse to fine, between a
cartoon of the sharp image (`edges`) and the kernel that blurs it into the data (`kernel`).
`verdict` then says whether to believe it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd._kernels.threads import limited_to
from invgd.imaging.blind.pyramid import estimate_kernel, impulse
from invgd.imaging.blind.scene import Scene
from invgd.imaging.blind.verdict import is_softness, sharpens
from invgd.imaging.deblurring import METHODS, checked_saturation, deblur
from invgd.imaging.layout import Pixels, checked_image, is_lazy
from invgd.objective.problem import checked_beta
from invgd.solvers import Result
from invgd.solvers._watch import Callback, checked_callback


def deblur_blind(
    image: Any,
    psf_size: int | tuple[int, int],
    *,
    sigma: float | None = None,
    beta: float | str = "auto",
    method: str = "auto",
    sharpen: bool = False,
    channel_axis: int | None = None,
    mask: Any = None,
    saturation: float | str | None = "auto",
    callback: Callback | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Result:
    """Undo an unknown blur, such as camera shake, that is the same all over a photograph.

    The result's `psf` is the kernel found: not negative, centred, and summing to one. It is a
    single point if the image is sharp already or, with a warning, if no blur can be found.

    Args:
        image: A grey or colour picture in memory, in any units.
        psf_size: The kernel's side, or its rows and columns: a few pixels more than the blur is
            long, and at most half the image's side.
        sigma: The noise's standard deviation; measured if `None`.
        beta: As for `deblur`, which restores the image once the kernel is found.
        method: As for `deblur`.
        sharpen: As for `deblur`.
        channel_axis: The axis of colour channels, which share one kernel.
        mask: True where a pixel is valid. The others may be NaN, and are filled in.
        saturation: As for `deblur`. Clipped highlights are also kept out of the kernel's estimate.
        callback: Called after each step of the final deblurring with the `Result` so far.
            Returning `True` stops the run.
        progress: Show a progress bar.
        workers: The most threads to use; by default `INVGD_WORKERS`, or all cores.
    """
    pixels = _checked_picture(image, mask, channel_axis)
    size = _checked_size(psf_size, pixels.values.shape[2:])
    # `deblur` checks these too, but only after the long search for the kernel.
    sigma = None if sigma is None else check.non_negative("sigma", sigma)
    checked_beta(beta)
    check.one_of("method", method, METHODS)
    saturation = checked_saturation(saturation)
    checked_callback(callback)

    with limited_to(workers):
        psf = _found_psf(Scene.of(pixels, size, sigma, saturation), size, progress)
    return deblur(
        image, psf, sigma=sigma, beta=beta, method=method, sharpen=sharpen,
        channel_axis=channel_axis, mask=mask, saturation=saturation, callback=callback,
        progress=progress, workers=workers,
    )  # fmt: skip


def _found_psf(scene: Scene | None, size: tuple[int, ...], progress: bool) -> NDArray:
    if scene is None:
        check.warn("image has no usable edges to find a blur from, so it is only denoised")
        return impulse(size)
    kernel = estimate_kernel(scene, size, progress)
    if is_softness(kernel, scene):
        return impulse(size)
    if not sharpens(kernel, scene):
        check.warn(
            "found no blur whose removal sharpens the image, so it is only denoised: it is sharp "
            "already, has too few usable edges, or needs another psf_size"
        )
        return impulse(size)
    return kernel


def _checked_picture(image: Any, mask: Any, channel_axis: int | None) -> Pixels:
    if is_lazy(image):
        raise TypeError(
            "image must be in memory, got a Dask array: find the psf on a computed crop, then "
            "pass it to deblur, which takes Dask arrays"
        )
    shape = check.numeric_array("image", image).shape
    if len(shape) != (2 if channel_axis is None else 3):
        raise ValueError(
            f"image must have 2 axes, or 3 with channel_axis, got shape {shape} with "
            f"channel_axis={channel_axis}"
        )
    layout, image, mask = checked_image(image, mask, channel_axis, None)
    return layout.pixels(image[None], None if mask is None else np.asarray(mask)[None])


def _checked_size(psf_size: Any, grid: tuple[int, ...]) -> tuple[int, ...]:
    if not np.iterable(psf_size) or isinstance(psf_size, str):
        psf_size = (check.integer("psf_size", psf_size),) * 2
    size = check.shape("psf_size", psf_size)
    if len(size) != 2:
        raise ValueError(f"psf_size must be an integer or a pair (rows, columns), got {psf_size}")
    if any(2 * n > side for n, side in zip(size, grid, strict=True)):
        raise ValueError(f"psf_size must be at most half the image's sides {grid}, got {size}")
    return size
