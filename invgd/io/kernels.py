"""Reading and writing a point spread function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io import formats, psf_spec, psf_text
from invgd.io.atomic import atomic_writer
from invgd.io.files import naming, read_within, write
from invgd.io.image import SPATIAL_AXES, Image, calibration_of, describe
from invgd.io.limits import MAX_PSF_PIXELS, Limit, PsfLimit, TooLargeError
from invgd.io.names import PathLike, split_variable
from invgd.io.psf_voxels import at_spacing

# What these formats' headers suggest of three axes, but do not state. A PSF is a volume.
_GUESSED_STACKS = ((formats.FITS.name, "SYX"), (formats.MRC.name, "TYX"))
_SMALL = 2**18  # A PSF of up to so many values is loaded before any image.

T = TypeVar("T")


class StoredPsf(NamedTuple):
    kernel: NDArray
    spacing: tuple[float, ...] | None = None  # The voxel size that its file states.
    is_file: bool = False
    unit: str | None = None  # Of that size.

    def fixed(self) -> "StoredPsf":
        """With no background level, and centred. One that is dark on white is left as it is."""
        from invgd.operators import psf_flaws  # Slow to import.

        if psf_flaws.is_inverted(self.kernel):
            return self
        return self._replace(kernel=psf_flaws.repaired(self.kernel))


def read_psf(
    source: PathLike,
    *,
    fix: bool = False,
    spacing: Sequence[float] | None = None,
    max_pixels: int = MAX_PSF_PIXELS,
) -> NDArray:
    """A float64 kernel from an image, an array, a text table, or a spec such as `"disk:5"`.

    The values are the file's own; `deblur` normalises them. If the kernel has a background level
    or lies off centre, this warns, or with `fix` corrects it. Given the image's `spacing`, a
    kernel whose file states another voxel size is resampled.
    """
    limit = PsfLimit(check.integer("max_pixels", max_pixels))
    return read_psf_within(source, limit, fix=fix, spacing=spacing)


class _SmallPsf(PsfLimit):
    """A long, thin spec waits too: making it would first import the operators, which is slow."""

    def check_widths(self, widths: Sequence[float], advice: str = "") -> None:
        if max(widths, default=0) ** 2 > _SMALL:
            raise TooLargeError


def if_small(load: Callable[[PsfLimit], T], max_pixels: int) -> T | None:
    """A large PSF waits until its size can be held against an image's: it may be a slip."""
    with suppress(TooLargeError):
        return load(_SmallPsf(min(max_pixels, _SMALL)))
    return None


def read_psf_within(
    source: PathLike, limit: PsfLimit, *, fix: bool, spacing: Sequence[float] | None = None
) -> NDArray:
    stored = load_psf(source, limit, fix=fix)
    from invgd.operators import psf_flaws  # Slow to import.

    if stored.is_file and psf_flaws.is_inverted(stored.kernel):
        check.warn(f"{source}: the PSF looks dark on white; it should be bright on black")
    elif stored.is_file and not fix and (flaws := psf_flaws.flaws(stored.kernel)):
        check.warn(
            f"{source}: the PSF {' and '.join(flaws)}; "
            "correct that with --fix-psf (fix=True in Python)"
        )
    return at_spacing(stored.kernel, stored.spacing, spacing, str(source), limit)


def load_psf(source: PathLike, limit: PsfLimit, *, fix: bool) -> StoredPsf:
    """The kernel and what its file says of it, with no word on its flaws."""
    path, _ = split_variable(source)
    if isinstance(source, str) and psf_spec.is_spec(source) and not path.is_file():
        with naming(source):
            return StoredPsf(psf_spec.from_spec(source, limit))

    stored = _from_file(source, limit)
    kernel = stored.kernel
    with naming(source):
        check.require_finite("the PSF", kernel)
        if not kernel.any():
            raise ValueError("the PSF is all zeros")
    return stored.fixed() if fix else stored


def write_psf(path: Path, kernel: NDArray, *, overwrite: bool) -> None:
    """Exact values as text or an array; as a picture, scaled to fill its range."""
    dtype, format_ = psf_dtype(path, kernel), formats.by_extension(path)
    if format_ is None:
        with atomic_writer(path, overwrite=overwrite) as stream:
            stream.write(psf_text.format_table(kernel, path))
        return
    if format_.picture:
        kernel = kernel * (np.iinfo(dtype).max / kernel.max())
    if format_ is formats.MAT and kernel.ndim == 3:
        kernel = np.moveaxis(kernel, 0, -1)
    write(path, Image(kernel, SPATIAL_AXES[-kernel.ndim :]), dtype=dtype, overwrite=overwrite)


def psf_dtype(path: Path, kernel: NDArray) -> np.dtype:
    """The type in which the format that `path` names would hold `kernel`, if it can."""
    format_, is_text = formats.by_extension(path), path.suffix.lower() in psf_text.EXTENSIONS
    if format_ is None and not is_text:
        raise ValueError(f"{path}: the extension must name a format (.txt, .csv, {formats.NAMES})")
    picture = format_.picture if format_ else None
    if (is_text or picture) and kernel.ndim > 2:
        raise ValueError(f"{path}: this format cannot hold a 3-D PSF; write a .tif or .npy file")
    if picture and kernel.min() < 0:
        raise ValueError(f"{path}: this format cannot hold negative values; write a .txt file")
    return np.dtype(picture.dtypes[-1]) if picture else kernel.dtype


def _from_file(source: PathLike, limit: Limit) -> StoredPsf:
    path, _ = split_variable(source)
    with naming(source):
        if not formats.by_content(path) and not formats.by_extension(path):
            return StoredPsf(psf_text.read_table(path, limit), is_file=True)
    image = read_within(source, limit)
    kernel, axes = image.pixels.astype(np.float64), image.axes
    if image._metadata.colour == "rgb":
        if np.ptp(kernel, axis=axes.index("S")).any():
            check.warn(f"{source}: the PSF is in colour; the mean of its channels is used")
        kernel, axes = kernel.mean(axis=axes.index("S")), axes.replace("S", "")
    elif axes == "YXS" and kernel.shape[-1] > 1 and not image._metadata.colour:
        axes = "YXZ" if image._metadata.format == formats.MAT.name else "ZYX"
    elif (image._metadata.format, axes) in _GUESSED_STACKS:
        axes = "ZYX"
    if image.alpha is not None and image.alpha.min() < image.alpha.max():
        kernel = kernel * (image.alpha / image.alpha.max())  # As it looks on black.
    if any(n > 1 and a not in SPATIAL_AXES for a, n in zip(axes, kernel.shape, strict=True)):
        raise ValueError(f"{source}: expected a single PSF, got {describe(image)}")
    order = [axes.index(letter) for letter in SPATIAL_AXES if letter in axes]
    shape = [kernel.shape[i] for i in order]
    kernel = np.moveaxis(kernel, order, range(len(order))).reshape(shape)
    if image._metadata.nan_is_missing:
        kernel = _without_gaps(kernel, source)
    calibration = calibration_of(image)
    return StoredPsf(kernel, calibration.spacing(axes) or image.spacing, True, calibration.unit)


def _without_gaps(kernel: NDArray, source: PathLike) -> NDArray:
    """A missing value as the mean of its neighbours, or as zero where it has none."""
    from scipy.ndimage import convolve

    known, box = np.isfinite(kernel), np.ones((3,) * kernel.ndim)
    if known.all() or not known.any():
        return kernel
    check.warn(f"{source}: {np.count_nonzero(~known)} missing values of the PSF are filled in")
    sums = convolve(np.where(known, kernel, 0), box, mode="constant")
    counts = convolve(known.astype(float), box, mode="constant")
    return np.where(known, kernel, sums / np.maximum(counts, 1))
