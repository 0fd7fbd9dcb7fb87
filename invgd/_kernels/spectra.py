"""Threaded arithmetic on flat spectra. A `transfer` that is shorter repeats, for each channel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel, square
from invgd._kernels.threads import run


def multiply(
    a: NDArray, transfer: NDArray | None, scale: float, out: NDArray, conjugate: bool = False
) -> NDArray:
    """out = scale·transfer·a, or with the transfer's conjugate."""
    real = a.real.dtype.type
    width = a.size if transfer is None else transfer.size
    rows = a.reshape(-1, width), out.reshape(-1, width)
    run(_multiply, width, 2 * a.size, *rows, transfer, real(scale), real(-1 if conjugate else 1))
    return out


def squared_residual(a: NDArray, transfer: NDArray, data: NDArray | None) -> float:
    """Σ|transfer·a − data|²."""
    return run(_squared_residual, transfer.size, 2 * a.size, *_rows(transfer, a, data), transfer)


def pull(a: NDArray, transfer: NDArray, data: NDArray | None, out: NDArray) -> None:
    """out = conj(transfer)·(transfer·a − data)."""
    run(_pull, transfer.size, 2 * a.size, *_rows(transfer, a, data, out), transfer)


def _rows(transfer: NDArray, *arrays: NDArray | None) -> list[NDArray | None]:
    return [None if array is None else array.reshape(-1, transfer.size) for array in arrays]


@kernel
def _multiply(
    start: int, stop: int, a: NDArray, out: NDArray, transfer: Any, scale: Any, sign: Any
) -> None:
    for row in range(len(a)):
        for i in range(np.uint64(start), np.uint64(stop)):
            real, imag = scale * a[row, i].real, scale * a[row, i].imag
            if transfer is not None:
                gain, turn = transfer[i].real, sign * transfer[i].imag
                real, imag = gain * real - turn * imag, gain * imag + turn * real
            out[row, i] = complex(real, imag)


@kernel
def _squared_residual(start: int, stop: int, a: NDArray, data: Any, transfer: NDArray) -> float:
    total = 0.0
    for row in range(len(a)):
        for i in range(np.uint64(start), np.uint64(stop)):
            value = transfer[i] * a[row, i]
            total += square(value if data is None else value - data[row, i])
    return total


@kernel
def _pull(start: int, stop: int, a: NDArray, data: Any, out: NDArray, transfer: NDArray) -> None:
    for row in range(len(a)):
        for i in range(np.uint64(start), np.uint64(stop)):
            value = transfer[i] * a[row, i]
            out[row, i] = transfer[i].conjugate() * (
                value if data is None else value - data[row, i]
            )
