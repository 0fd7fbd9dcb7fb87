"""Convolution by real FFTs. Every boundary is: extend, convolve periodically, cut out a window."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd._kernels import fft, spectra
from invgd.operators.base import Operator, by_rows

BOUNDARIES = ("periodic", "reflect", "zero", "valid")


class Blur(Operator):
    """Convolution with a point spread function, centred at `size // 2` as in `scipy.ndimage`.

    Args:
        dims: Shape of the image.
        psf: The kernel, with one axis for each of the image's. It is used as given, and may be
            larger than the image. An axis of length one is left alone, so `psf[None]` blurs each
            plane of a stack.
        boundary: What lies outside the image: `"periodic"`, `"reflect"` or `"zero"`. With
            `"valid"` nothing is assumed, and the output is smaller by the kernel's size less one.
        dtype: The type declared to PyLops. The output keeps the precision of the input.

    >>> Blur(5, [0.25, 0.5, 0.25]) @ np.array([4.0, 0, 0, 0, 0]) + 1
    array([3., 2., 1., 1., 2.])
    """

    def __init__(
        self,
        dims: int | tuple[int, ...],
        psf: ArrayLike,
        *,
        boundary: str = "periodic",
        dtype: DTypeLike = np.float64,
    ) -> None:
        dims = check.shape("dims", dims)
        self.psf = checked_psf(psf, len(dims))
        self.boundary = check.one_of("boundary", boundary, BOUNDARIES)
        dimsd = dims
        if boundary == "valid":
            dimsd = tuple(n - k + 1 for n, k in zip(dims, self.psf.shape, strict=True))
            if min(dimsd) < 1:
                raise ValueError(
                    f"psf has shape {self.psf.shape}, but boundary='valid' needs one no larger "
                    f"than the image, {dims}"
                )
        super().__init__(dims, dimsd, dtype)
        self.axes = tuple(a for a, k in enumerate(self.psf.shape) if k > 1) or (len(dims) - 1,)
        self._margins, self._grid, self._window = zip(
            *map(self._lay_out, range(len(dims))), strict=True
        )
        self._transfers: dict[np.dtype, NDArray] = {}

    @property
    def reach(self) -> int:
        """The fewest pixels that the kernel spans along any of `axes`."""
        return min(self.psf.shape[axis] for axis in self.axes) - 1

    def sparse(self) -> Any:
        """Its matrix; `None` if that would be far larger than a model."""
        if self.psf.size * self.shape[0] > max(128 * self.shape[0], 1 << 22):
            return None
        places = np.arange(1, self.shape[1] + 1, dtype=np.int32).reshape(self.dims)
        if self.boundary != "valid":
            mode: Any = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}[
                self.boundary
            ]
            places = np.pad(places, [((k - 1) // 2, k // 2) for k in self.psf.shape], mode)
        places = np.lib.stride_tricks.sliding_window_view(places, self.psf.shape)
        places = places.reshape(-1, self.psf.size)
        values = (places > 0) * self.psf.ravel()[::-1].astype(float)
        return by_rows(values, (places - 1).clip(0), self.shape[1])

    def _lay_out(self, axis: int) -> tuple[tuple[int, int], int, slice]:
        """For one axis: the margins to add, the FFT's length and the window to cut out."""
        side, output, size = self.dims[axis], self.dimsd[axis], self.psf.shape[axis]
        before, after = (size - 1) // 2, size // 2
        fast = functools.partial(fft.fast_size, last=axis == self.axes[-1])
        # A periodic blur needs no margins, but a slow length costs more than adding them.
        as_it_is = self.boundary == "periodic" and (fast(side) == side or 2 * size > side)
        if size == 1 or as_it_is:
            return (0, 0), side, slice(None)
        if self.boundary == "zero":
            return (0, 0), fast(side + after), slice(side)
        window = slice(before, before + output)
        if self.boundary == "valid":
            return (0, 0), fast(side), window
        return (before, after), fast(before + side + after), window

    def _forward(self, x: NDArray) -> NDArray:
        return self._convolve(self._extend(x), adjoint=False)[self._window]

    def _backward(self, y: NDArray) -> NDArray:
        if y.shape != self._grid:
            y, window = np.zeros(self._grid, y.dtype), y
            y[self._window] = window
        return self._fold(self._convolve(y, adjoint=True))

    def _convolve(self, x: NDArray, adjoint: bool) -> NDArray:
        if np.iscomplexobj(x):
            return self._convolve(x.real, adjoint) + 1j * self._convolve(x.imag, adjoint)
        if x.dtype not in self._transfers:
            self._transfers[x.dtype] = transfer_function(self.psf, self._grid, self.axes, x.dtype)
        spectrum = fft.forward(x, self._grid, self.axes)
        transfer = self._transfers[x.dtype]
        is_repeated = transfer.size == math.prod(spectrum.shape[self.axes[0] :])
        if is_repeated and spectrum.flags.c_contiguous:
            spectrum = spectra.multiply(
                spectrum, transfer.ravel(), 1, np.empty_like(spectrum), adjoint
            )
        else:
            spectrum *= transfer.conj() if adjoint else transfer
        return fft.inverse(spectrum, self._grid, self.axes)

    def _extend(self, x: NDArray, axis: int | None = None) -> NDArray:
        margins = self._margins if axis is None else self._margins[axis]
        if not np.any(margins):
            return x
        return np.pad(x, margins, mode="wrap" if self.boundary == "periodic" else "symmetric")

    def _fold(self, x: NDArray) -> NDArray:
        """The adjoint of `_extend`: add each margin to the pixels that it was copied from."""
        for axis in self.axes:
            side, (before, after) = self.dims[axis], self._margins[axis]
            lines = np.moveaxis(x, axis, 0)
            core = lines[before : before + side]
            source = self._extend(np.arange(side), axis)
            for line in (*range(before), *range(before + side, before + side + after)):
                core[source[line]] += lines[line]
            x = np.moveaxis(core, 0, axis)
        return x

    def _details(self) -> list[str]:
        return [f"psf {shape_text(self.psf.shape)}", self.boundary]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_transfers": {}}


def checked_psf(psf: ArrayLike, ndim: int) -> NDArray:
    """A float64 copy of a kernel that can blur an image with `ndim` axes."""
    kernel = check.finite_array("psf", psf).astype(np.float64)
    if kernel.ndim != ndim:
        raise ValueError(f"psf has shape {kernel.shape}, but must have {ndim} axes, as the image")
    if not kernel.any():
        raise ValueError("psf is all zero; expected at least one non-zero value")
    return kernel


def transfer_function(
    psf: NDArray, grid: tuple[int, ...], axes: tuple[int, ...], dtype: DTypeLike
) -> NDArray:
    """The half spectrum of `psf` wrapped onto a periodic grid, with its centre at the origin."""
    shape = tuple(side if axis in axes else 1 for axis, side in enumerate(grid))
    places = [(np.arange(k) - k // 2) % n for k, n in zip(psf.shape, shape, strict=True)]
    wrapped = np.zeros(shape, dtype)
    np.add.at(wrapped, np.ix_(*places), psf)
    return fft.forward(wrapped, shape, axes)
