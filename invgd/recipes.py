"""The recipes' front doors: check the arguments, make a plan, and run it whole or in tiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._kernels.threads import limited_to
from invgd.imaging import deblurring, deblurring_choices, denoising, denoising_choices
from invgd.imaging.blind import find_psf
from invgd.imaging.deblurring import Deblurring
from invgd.imaging.deblurring_errors import ESTIMATED_PSF_ERROR, MEASURED_PSF_ERROR
from invgd.imaging.denoising import Denoising
from invgd.imaging.recipe import Recipe
from invgd.imaging.source import noise_of
from invgd.noise import Noise
from invgd.noise.measurement import measure_white
from invgd.objective import Regularizer
from invgd.objective.betas import checked_beta
from invgd.operators import psf_flaws
from invgd.operators.blur import checked_psf
from invgd.sampling.layout import Layout, checked_image
from invgd.sampling.lazy import is_lazy
from invgd.solvers import Callback, Result, Solver, checked_callback
from invgd.tiles.in_memory import restored_in_tiles


def denoise(
    image: Any,
    *,
    noise: Noise | str = "auto",
    sigma: float | None = None,
    beta: float | str = "auto",
    method: str = "auto",
    sharpen: bool = False,
    channel_axis: int | None = None,
    regularizer: Regularizer | None = None,
    solver: Solver | None = None,
    mask: Any = None,
    spacing: float | Sequence[float] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Result:
    """Remove noise from a signal, an image or a volume.

    Args:
        image: One to three spatial axes, in any units. A Dask array gives a lazy result.
        noise: `"auto"` measures it, as `Noise.measure` does. `"white"` takes it to have one level,
            no correlation and no defects, and keeps to total variation. Or a `Noise`, say from a
            flat frame or an earlier result.
        sigma: The noise's overall standard deviation; measured if `None`.
        beta: The strength of smoothing, in the image's units; or `"auto"`, or `"discrepancy"`.
        method: `"auto"` is fast: total variation, or a smoother prior if that promises less error.
            `"best"` goes on with `Denoiser()`, for the best quality. `"nonlocal"` is between the
            two. `"diffusion"` is the paper's flow, which has no β. `"hybrid"` is that flow, the
            paper's formula for β, and three IRLS iterations.
        sharpen: Finish with ten steps of Tukey's diffusion, which crisps edges.
        channel_axis: The axis of colour channels, which then share their edges.
        regularizer: In place of the method's own, built for the image's shape. A `Denoiser` takes
            the place of ours in `method="best"`.
        solver: In place of the method's own, for its main stage.
        mask: True where a pixel is valid. The others may be NaN, and are filled in.
        spacing: The distance between pixels along each spatial axis. Only the ratios count.
        callback: Called after each step with the `Result` so far. Returning `True` stops the run.
        progress: Show a progress bar.
        workers: The most threads to use; by default `INVGD_WORKERS`, or all cores. For a Dask
            image, the threads for each tile; `callback` and `progress` do not apply to it.

    >>> import numpy as np
    >>> steps = np.kron([[0.0, 100.0]], np.ones((64, 32)))
    >>> noisy = steps + np.random.default_rng(0).normal(0, 10, steps.shape)
    >>> bool(np.std(denoise(noisy).x - steps) < 3)
    True
    """
    layout, image, mask = checked_image(image, mask, channel_axis, spacing)
    check.one_of("method", method, denoising.METHODS)
    if method == "diffusion" and beta != "auto":
        raise ValueError(f"beta is {beta!r}, but method='diffusion' has no β: set sigma instead")
    if method == "diffusion" and mask is not None:
        raise ValueError("mask needs a data term, and method='diffusion' has none: use another")
    with limited_to(workers):
        plan, source = Denoising.measured(
            layout, image, mask, noise=noise, sigma=sigma, beta=beta, method=method,
            sharpen=bool(sharpen), regularizer=regularizer, solver=solver,
        )  # fmt: skip
        return _run(denoising_choices.completed(plan, source), image, mask, callback, progress)


def deblur(
    image: Any,
    psf: ArrayLike,
    *,
    noise: Noise | str = "auto",
    sigma: float | None = None,
    beta: float | str = "auto",
    boundary: str = "unknown",
    bounds: str | tuple[float | None, float | None] | None = "auto",
    method: str = "auto",
    sharpen: bool = False,
    channel_axis: int | None = None,
    regularizer: Regularizer | None = None,
    solver: Solver | None = None,
    mask: Any = None,
    spacing: float | Sequence[float] | None = None,
    saturation: float | str | None = "auto",
    check_psf: bool = True,
    callback: Callback | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Result:
    """Undo a known blur in a signal, an image or a volume.

    Args:
        image: One to three spatial axes, in any units. A Dask array gives a lazy result.
        psf: The kernel, centred at `size // 2`, with one axis for each spatial axis; a 2-D kernel
            on a volume blurs each plane. It is scaled to sum to one, unless it sums to zero.
        noise: As for `denoise`. `"white"` also takes the PSF to be exact.
        sigma: The noise's overall standard deviation; measured if `None`.
        beta: The strength of smoothing, in the image's units; or `"auto"`, or `"discrepancy"`.
        boundary: What lies outside the image: `"unknown"`, as for any photograph, or
            `"periodic"`, `"reflect"` or `"zero"`.
        bounds: `(low, high)` on the result, each a number or `None`. `"auto"` keeps an image that
            is light on a dark ground above its dark level; `None` sets no bound.
        method: `"auto"` is fast: total variation and a Hessian term. `"best"` goes on with
            `Denoiser()` as the prior, for the best quality. `"nonlocal"` is between the two.
            `"descent"` is the paper's lagged steepest descent. `"split"` is its scheme for heavy
            noise: denoise, deblur, sharpen.
        sharpen: Finish with ten steps of Tukey's diffusion, which crisps edges.
        channel_axis: The axis of colour channels, which then share their edges.
        regularizer: In place of the method's own, built for the image's shape. A `Denoiser` takes
            the place of ours in `method="best"`.
        solver: In place of the method's own, for its main stage.
        mask: True where a pixel is valid. The others may be NaN, and are filled in.
        spacing: The distance between pixels along each spatial axis. Only the ratios count.
        saturation: The level at which the sensor clips, so that brighter light may lie behind
            it. `"auto"` takes the image's maximum if several pixels share it; `None`, no level.
        check_psf: Warn of a PSF's flaws, and correct a background level or a centre in the corner.
        callback: Called after each step with the `Result` so far. Returning `True` stops the run.
        progress: Show a progress bar.
        workers: The most threads to use; by default `INVGD_WORKERS`, or all cores. For a Dask
            image, the threads for each tile; `callback` and `progress` do not apply to it.
    """
    layout, image, mask = checked_image(image, mask, channel_axis, spacing)
    kernel = _normalised(psf, layout.grid, check_psf)
    check.one_of("method", method, deblurring.METHODS)
    check.one_of("boundary", boundary, deblurring.BOUNDARIES)
    saturation, ends = _checked_saturation(saturation), _checked_bounds(bounds)
    with limited_to(workers):
        plan, source = Deblurring.measured(
            layout, image, mask, noise=noise, sigma=sigma, beta=beta, method=method,
            sharpen=bool(sharpen), regularizer=regularizer, solver=solver, psf=kernel,
            boundary=boundary, bounds=ends, saturation=saturation,
            centre=boundary != "zero" and not _sums_to_zero(kernel),
        )  # fmt: skip
        plan = deblurring_choices.completed(plan, source, MEASURED_PSF_ERROR)
        is_watched = callback is not None or progress
        if not (is_lazy(image) or is_watched) and (result := restored_in_tiles(plan, image, mask)):
            return result
        return _run(plan, image, mask, callback, progress)


def deblur_blind(
    image: Any,
    psf_size: int | tuple[int, int],
    *,
    noise: Noise | str = "auto",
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
        noise: As for `deblur`.
        sigma: The noise's overall standard deviation; measured if `None`.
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
    layout, image, mask = _checked_picture(image, mask, channel_axis)
    size = _checked_size(psf_size, layout.grid)
    # The plan checks these too, but only after the long search for the kernel.
    sigma = None if sigma is None else check.non_negative("sigma", sigma)
    checked_beta(beta)
    check.one_of("method", method, deblurring.METHODS)
    saturation = _checked_saturation(saturation)
    checked_callback(callback)

    with limited_to(workers):
        field = noise_of(layout, image, mask, noise, sigma, None).field
        psf = find_psf(field.repair(layout.whole(image, mask)), field, size, saturation, progress)
        plan, source = Deblurring.measured(
            layout, image, mask, noise=noise, sigma=sigma, beta=beta, method=method,
            sharpen=bool(sharpen), regularizer=None, solver=None, psf=psf, saturation=saturation,
            bounds=None if noise == "white" else "auto",
        )  # fmt: skip
        plan = deblurring_choices.completed(plan, source, ESTIMATED_PSF_ERROR)
        return plan(image, mask, callback, progress)


def estimate_noise(
    image: Any, channel_axis: int | None = None, *, mask: Any = None, spacing: Any = None
) -> float:
    """The standard deviation of white noise in a signal, an image or a volume, in its own units.

    It is measured where the image is calmest, leaving out clipped and constant areas. Noise that
    is correlated between pixels, as after JPEG compression or demosaicing, reads low, and noise
    that grows with the signal reads as in the dark: `Noise.measure` tells of both.

    Args:
        image: With one to three spatial axes. It may be a Dask array or a masked array.
        channel_axis: The axis of colour channels, which are taken to share one noise level.
        mask: True where a pixel is valid. The others may be NaN.
        spacing: Any value marks an array with 3 or 4 entries on its last axis as a volume.

    >>> import numpy as np
    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (256, 256))))
    5
    """
    layout, image, mask = checked_image(image, mask, channel_axis, spacing)
    return measure_white(layout.overview(image, mask)).sigma


def _run(plan: Recipe, image: Any, mask: Any, callback: Callback | None, progress: bool) -> Result:
    if not is_lazy(image):
        return plan(image, mask, callback, progress)
    from invgd.tiles.lazy import restore_lazily  # It needs Dask, which is optional.

    return restore_lazily(plan, image, mask, callback, progress)


def _checked_saturation(saturation: Any) -> float | str | None:
    if saturation is None or (isinstance(saturation, str) and saturation == "auto"):
        return saturation
    return check.real("saturation, if not 'auto' or None,", saturation)


def _checked_bounds(bounds: Any) -> str | tuple[float, float] | None:
    if bounds is None or (isinstance(bounds, str) and bounds == "auto"):
        return bounds
    if isinstance(bounds, str) or not np.iterable(bounds) or len(pair := list(bounds)) != 2:
        raise ValueError(f"bounds must be 'auto', None or a pair (low, high), got {bounds!r}")
    low, high = (
        none if end is None or np.array_equal(end, none) else check.real("each of bounds", end)
        for end, none in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"bounds must be (low, high) with low ≤ high, got {bounds!r}")
    return None if (low, high) == (-np.inf, np.inf) else (low, high)


def _sums_to_zero(psf: NDArray) -> bool:
    return bool(abs(psf.sum()) < 1e-3 * np.abs(psf).sum())  # Loosely: files hold few digits.


def _normalised(psf: ArrayLike, grid: tuple[int, ...], mends: bool) -> NDArray:
    ndim = len(grid)
    kernel = checked_psf(np.asarray(psf)[None] if np.ndim(psf) == 2 and ndim == 3 else psf, ndim)
    check.require_psf_fits(kernel, grid)
    if not _sums_to_zero(kernel):
        kernel = psf_flaws.mended(kernel, "psf") if mends else kernel
        return kernel / kernel.sum()
    check.warn("psf sums to zero, so the image's mean is lost, and often its low frequencies too")
    return kernel


def _checked_picture(image: Any, mask: Any, channel_axis: int | None) -> tuple[Layout, Any, Any]:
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
    return checked_image(image, mask, channel_axis, None)


def _checked_size(psf_size: Any, grid: tuple[int, ...]) -> tuple[int, ...]:
    if not np.iterable(psf_size) or isinstance(psf_size, str):
        psf_size = (check.integer("psf_size", psf_size),) * 2
    size = check.shape("psf_size", psf_size)
    if len(size) != 2:
        raise ValueError(f"psf_size must be an integer or a pair (rows, columns), got {psf_size}")
    if any(2 * n > side for n, side in zip(size, grid, strict=True)):
        raise ValueError(f"psf_size must be at most half the image's sides {grid}, got {size}")
    return size
