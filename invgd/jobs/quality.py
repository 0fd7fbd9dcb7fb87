"""How close an image is to the truth."""

import math

import numpy as np
from numpy.typing import NDArray

_WINDOW = 7


def peak_of(reference: NDArray) -> float:
    """The range of an 8-bit or 16-bit type; for other types, the range of the values."""
    if reference.dtype.kind in "iu" and reference.dtype.itemsize <= 2:
        return float(2 ** (8 * reference.dtype.itemsize) - 1)
    return float(reference.max()) - float(reference.min()) or 1.0


def psnr(image: NDArray, reference: NDArray, peak: float) -> float:
    error = np.mean(np.subtract(image, reference, dtype=np.float64) ** 2)
    return 10 * math.log10(peak**2 / error) if error else math.inf


def ssim(image: NDArray, reference: NDArray, peak: float, channel_axis: int | None = None) -> float:
    """Mean structural similarity, with scikit-image's defaults: a uniform window of 7 pixels.

    The window shrinks along an axis that is too short for it.
    """
    from scipy.ndimage import uniform_filter

    x, y = image.astype(np.float64), reference.astype(np.float64)
    reach = [min(_WINDOW - 1, n - 1) // 2 for n in x.shape]
    if channel_axis is not None:
        reach[channel_axis] = 0
    window = [2 * r + 1 for r in reach]
    inside = tuple(slice(r, n - r) for r, n in zip(reach, x.shape, strict=True))

    def local_mean(values: NDArray) -> NDArray:
        return uniform_filter(values, window)[inside]

    unbiased = math.prod(window) / max(math.prod(window) - 1, 1)
    mean_x, mean_y = local_mean(x), local_mean(y)
    variances = unbiased * (local_mean(x * x + y * y) - mean_x**2 - mean_y**2)
    covariance = unbiased * (local_mean(x * y) - mean_x * mean_y)
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    brightness = (2 * mean_x * mean_y + c1) / (mean_x**2 + mean_y**2 + c1)
    return float(np.mean(brightness * (2 * covariance + c2) / (variances + c2)))
