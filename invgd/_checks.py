"""Argument checks and warnings. Each error names the argument, what came and what is expected."""

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

#: Applied to each warning, by a caller that has names of its own for the commands' flags.
rewording: ContextVar[Callable[[str], str]] = ContextVar("rewording", default=str)
# A PSF is far larger than its image if a width is over both the first times the image's and the
# second, and the scene that it would gather light from has more values than the third.
_PSF_RATIO, _PSF_SIDE, _PSF_SCENE = 16, 256, 2**20


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped before it met its tolerance."""


class NotFinite(ValueError):
    """An argument, or what a user's function has returned, holds NaN or infinity."""


_collected: ContextVar[Any] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[tuple[str, type]]]:
    """Keep ours from being shown. Unlike `catch_warnings`, it leaves other threads alone."""
    token = _collected.set(said := list[tuple[str, type]]())
    try:
        yield said
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package, however deep the call has gone."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "invgd":
        level, frame = level + 1, frame.f_back
    if (said := _collected.get()) is not None:
        return said.append((message, category))
    return warnings.warn(rewording.get()(message), category, stacklevel=level)


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Double precision stays double; everything else is computed in single."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return np.dtype(np.complex128 if dtype.itemsize > 8 else np.complex64)
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize > 4 else np.float32)


def in_safe_precision(array: NDArray) -> NDArray:
    """Single precision cannot hold the squares of very large or very small values."""
    peak = float(np.abs(array).max())
    is_safe = peak == 0 or 1e-12 < peak < 1e12
    return array if is_safe else array.astype(np.result_type(array, float), copy=False)


def exact(values: Any) -> Any:
    """Integers of more than 16 bits as float64, since float32 would leave no digits for a fit."""
    array = np.asanyarray(values)
    is_wide = array.dtype.kind in "iu" and array.size and max(-int(array.min()), array.max()) >> 16
    return array.astype(float) if is_wide else values


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def require_methods(name: str, value: Any, methods: Sequence[str]) -> None:
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance: write {value.__name__}(), not the class")
    if not all(callable(getattr(value, each.split("(")[0], None)) for each in methods):
        listed = f"{', '.join(methods[:-1])} and {methods[-1]}"
        raise TypeError(f"{name} must have the methods {listed}, got {value!r}")


def numeric_array(name: str, value: Any, *, allow_complex: bool = False) -> NDArray:
    """`value` as a non-empty array of numbers with at least one axis."""
    array = np.asarray(value)
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        kind = "numbers" if allow_complex else "real numbers"
        came = f"dtype {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be an array of {kind}, got {came}")
    if array.ndim == 0:
        raise ValueError(f"{name} must be an array with at least one axis, got the scalar {value}")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); expected at least one value")
    return array


def require_finite(name: str, array: NDArray, hint: str = "") -> None:
    """Refuse NaN and infinity, saying how many there are and where the first one is."""
    if array.dtype.kind in "fc" and not (finite := np.isfinite(array)).all():
        first = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        kind = "NaN" if np.isnan(array[first]) else "infinity"
        raise NotFinite(
            f"{name} must be finite, but holds {kind} at index {first} "
            f"({finite.size - np.count_nonzero(finite)} such values in all){hint}"
        )


def finite_array(name: str, value: Any, *, allow_complex: bool = False) -> NDArray:
    array = numeric_array(name, value, allow_complex=allow_complex)
    require_finite(name, array)
    return array


def real(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if (number := real(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def positive(name: str, value: Any) -> float:
    if (number := real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def shape(name: str, value: Any) -> tuple[int, ...]:
    sides = tuple(value) if np.iterable(value) else (value,)
    if not sides:
        raise ValueError(f"{name} must have at least one axis, got ()")
    return tuple(integer(f"each side of {name}", side) for side in sides)


def axis(name: str, value: Any, ndim: int) -> int:
    """An axis number, counted from the front."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not -ndim <= int(value) < ndim:
        raise ValueError(f"{name} is {value}, out of range for an array with {ndim} axes")
    return int(value) % ndim


def shape_text(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def require_psf_fits(kernel: NDArray, grid: Sequence[int]) -> None:
    """Its width on an axis is (Σp)² / Σp², where p is the profile of its squares along that axis.

    So padding and faint wings do not count.
    """
    squares = np.square(kernel / (np.abs(kernel).max() or 1))
    profiles = (np.einsum(squares, range(kernel.ndim), [axis]) for axis in range(kernel.ndim))
    require_psf_widths([round(p.sum() ** 2 / (p @ p or 1)) for p in profiles], grid)


def require_psf_widths(widths: Sequence[int], grid: Sequence[int]) -> None:
    pairs = list(zip(widths, grid, strict=True))
    is_long = any(k > max(_PSF_RATIO * n, _PSF_SIDE) for k, n in pairs)
    if is_long and math.prod(k + n - 1 for k, n in pairs) > _PSF_SCENE:
        raise ValueError(
            f"the PSF, {shape_text(widths)} wide, is too large for an image of {shape_text(grid)}: "
            f"check its size, or crop it to at most {_PSF_RATIO} times the image's sides"
        )


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def fits(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether two shapes can mean one array: they are equal, or one is the other flattened."""
    first, second = ([side for side in sides if side > 1] for sides in (shape, other))
    flat = len(first) <= 1 or len(second) <= 1
    return first == second or (flat and math.prod(first) == math.prod(second))


def weighted_data(
    name: str, data: Any, weights_name: str, weights: ArrayLike | None
) -> tuple[NDArray, NDArray | None]:
    """Data in working precision, with zero where missing, and weights of the same shape."""
    array = numeric_array(name, data, allow_complex=True)
    is_integer = array.dtype.kind in "biu"
    array = np.ascontiguousarray(array, working_dtype(array.dtype))
    if weights is not None:
        weights = broadcast(
            weights_name, finite_array(weights_name, np.atleast_1d(weights)), array.shape
        )
        if weights.min() < 0:
            raise ValueError(f"{weights_name} must not be negative, got {weights.min()}")
    if np.ma.is_masked(data):
        weights = ~np.ma.getmaskarray(data) * (True if weights is None else weights)
    if weights is None:
        if not is_integer:
            require_finite(name, array, f"; mark missing values with {weights_name}")
        return array, None
    if not (weights.flat[0] or weights.any()):
        raise ValueError(f"{weights_name} is all zero, so no data are left")
    if (missing := weights == 0).any() and np.any(array, where=missing):
        array = np.where(weights, array, 0)
    require_finite(name, array, f", where {weights_name} is not zero")
    return array, np.ascontiguousarray(weights, bool if weights.dtype == bool else array.real.dtype)


def broadcast(name: str, array: NDArray, shape: tuple[int, ...]) -> NDArray:
    if array.size == math.prod(shape) and fits(array.shape, shape):
        return array.reshape(shape)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None
