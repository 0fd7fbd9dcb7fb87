"""Bringing a PSF that was stored at one voxel size to that of an image."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io.files import naming
from invgd.io.limits import Limit
from invgd.io.units import converted, kind_of

_SAME = 0.02  # Voxel sizes this close are left alone.
_MOST_RATIO = 16  # A larger one between pixel sizes is a mix of units, or no calibration.


def at_spacing(
    kernel: NDArray,
    stored: Sequence[float] | None,
    wanted: Sequence[float] | None,
    name: str,
    limit: Limit,
    units: tuple[str | None, str | None] = (None, None),
) -> NDArray:
    """The kernel resampled, with a warning; or as it is, if the sizes are unknown or agree.

    `units` are those of the `stored` and the `wanted` sizes, where the files state them.
    """
    own, other = units
    if not stored or not wanted or _is_unset(stored, own) != _is_unset(wanted, other):
        return kernel
    if own and other and not _is_unset(stored, own):
        if kind_of(own) != kind_of(other):
            check.warn(
                f"{name}: the PSF's voxels are in {own} and the image's in {other}, which cannot "
                f"be compared; the PSF is used as it is"
            )
            return kernel
        stored = [converted(size, own, other) for size in stored]
    count = min(len(stored), len(wanted), kernel.ndim)
    ratios = np.divide(wanted[-count:], stored[-count:])
    sizes = ["×".join(f"{size:.4g}" for size in each[-count:]) for each in (stored, wanted)]
    for unit in (1, 1e3, 1e-3):  # One file may be in nanometres, and the other in micrometres.
        if 1 / _MOST_RATIO <= unit * ratios[-1] <= _MOST_RATIO:
            break
    else:
        check.warn(
            f"{name}: the PSF's voxels are {sizes[0]} and the image's {sizes[1]}, which cannot "
            f"both be right; the PSF is used as it is"
        )
        return kernel
    changes = {
        axis: ratio
        for axis, ratio in enumerate(unit * ratios, kernel.ndim - count)
        if abs(ratio - 1) > _SAME and kernel.shape[axis] > 1
    }
    if changes:
        with naming(f"{name}, at the image's voxel size"):
            limit.check([side // changes.get(axis, 1) for axis, side in enumerate(kernel.shape)])
        check.warn(f"{name}: the PSF was resampled from voxels of {sizes[0]} to {sizes[1]}")
    for axis, ratio in changes.items():
        kernel = _resampled(kernel, axis, ratio)
    return kernel


def _is_unset(sizes: Sequence[float], unit: str | None) -> bool:
    """A pixel size of one is what programs write for none; but for a scanner, 1 mm is usual."""
    return sizes[-1] == 1 and unit not in ("mm", "arcsec")


def _resampled(kernel: NDArray, axis: int, ratio: float) -> NDArray:
    """The light that falls in voxels `ratio` times as long, about the same centre."""
    from scipy.interpolate import PchipInterpolator

    side = kernel.shape[axis]
    edges = np.arange(side + 1) - side // 2 - 0.5
    running = np.insert(np.cumsum(kernel, axis), 0, 0, axis)
    # Only whole voxels, or a background level would dip at the rim.
    reach = max(int(min(-edges[0], edges[-1]) / ratio - 0.5 + 1e-6), 0)
    wanted = (ratio * (np.arange(-reach, reach + 2) - 0.5)).clip(edges[0], edges[-1])
    return np.diff(PchipInterpolator(edges, running, axis)(wanted), axis=axis)
