"""Threaded arithmetic on flat arrays, summed in float64 and free of BLAS and its threads.

A complex array counts as twice as many real numbers, so `dot` is the real inner product.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from invgd._kernels.jit import kernel
from invgd._kernels.threads import run


def as_real(a: NDArray) -> NDArray:
    return a.view(a.real.dtype) if a.dtype.kind == "c" else a


def dot(a: NDArray, b: NDArray) -> float:
    return dots(a, b, b)[0]


def norm(a: NDArray) -> float:
    flat = a.ravel()
    return math.sqrt(dot(flat, flat))


def dots(a: NDArray, b: NDArray, c: NDArray) -> tuple[float, float]:
    """a·b and a·c in one pass."""
    both = _over(_dots, a, b, c)
    return both.real, both.imag


def add_scaled(x: NDArray, scale: float, d: NDArray) -> float:
    """x += scale·d. Returns the new x·x."""
    return _over(_add_scaled, x, d, _scalar(scale, x))


def scale_and_add(x: NDArray, scale: float, d: NDArray) -> float:
    """x = scale·x + d. Returns the new x·x."""
    return _over(_scale_and_add, x, d, _scalar(scale, x))


def squared_distance(a: NDArray, b: NDArray | None, weights: NDArray | None) -> float:
    """Σ weights·(a − b)². `weights` has one entry for each real number."""
    return _over(_squared_distance, a, b, weights)


def difference(a: NDArray, b: NDArray | None, weights: NDArray | None, out: NDArray) -> NDArray:
    """out = weights·(a − b)."""
    _over(_difference, a, b, weights, out)
    return out


def random_signs(size: int, dtype: DTypeLike = float, seed: int = 0) -> NDArray:
    return (2 * np.random.default_rng(seed).integers(0, 2, size, np.int8) - 1).astype(dtype)


def mix(matrix: NDArray, channels: NDArray) -> NDArray:
    """A small matrix applied along the first axis."""
    flat = np.ascontiguousarray(channels).reshape(len(channels), -1)
    out = np.zeros_like(flat)
    run(_mix, flat.shape[1], flat.size, np.ascontiguousarray(matrix, flat.real.dtype), flat, out)
    return out.reshape(channels.shape)


def _scalar(value: float, like: NDArray) -> Any:
    return like.real.dtype.type(value)


def _over(loop: Any, *args: Any) -> Any:
    reals = [as_real(a) if isinstance(a, np.ndarray) else a for a in args]
    return run(loop, reals[0].size, reals[0].size, *reals)


# An unsigned index spares each access the test for a negative one, which blocks vectorising.


@kernel
def _dots(start: int, stop: int, a: NDArray, b: NDArray, c: NDArray) -> complex:
    first = second = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        value = np.float64(a[i])
        first += value * b[i]
        second += value * c[i]
    return complex(first, second)


@kernel
def _add_scaled(start: int, stop: int, x: NDArray, d: NDArray, scale: float) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        x[i] += scale * d[i]
        total += np.float64(x[i]) ** 2
    return total


@kernel
def _scale_and_add(start: int, stop: int, x: NDArray, d: NDArray, scale: float) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        x[i] = scale * x[i] + d[i]
        total += np.float64(x[i]) ** 2
    return total


@kernel
def _squared_distance(
    start: int, stop: int, a: NDArray, b: NDArray | None, weights: NDArray | None
) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        term = np.float64(a[i] if b is None else a[i] - b[i]) ** 2
        total += term if weights is None else weights[i] * term
    return total


@kernel
def _difference(
    start: int, stop: int, a: NDArray, b: NDArray | None, weights: NDArray | None, out: NDArray
) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        gap = a[i] if b is None else a[i] - b[i]
        out[i] = gap if weights is None else weights[i] * gap


@kernel
def _mix(start: int, stop: int, matrix: NDArray, channels: NDArray, out: NDArray) -> None:
    for row in range(len(out)):
        for column in range(len(channels)):
            entry = matrix[row, column]
            for i in range(np.uint64(start), np.uint64(stop)):
                out[row, i] += entry * channels[column, i]
