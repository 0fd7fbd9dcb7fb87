"""A penalty's weights on an operator's stored output, and its shrinking, each in one pass."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel
from invgd._kernels.threads import run
from invgd._kernels.vectors import as_real
from invgd._kernels.weights import weigh_row

_RUN = 1024


def weigh(output: NDArray, weights: NDArray, rule: int, threshold: float) -> float:
    """Fill the flat `weights` from the norms across the blocks of `output`, and return Σρ."""
    blocks = as_real(output).reshape(output.size // weights.size, -1)
    is_complex = np.iscomplexobj(output)
    return run(_weigh, weights.size, blocks.size, blocks, is_complex, weights, rule, threshold)


@kernel
def _weigh(
    first: int,
    stop: int,
    blocks: NDArray,
    is_complex: bool,
    weights: NDArray,
    rule: int,
    threshold: float,
) -> float:
    total, scratch = 0.0, np.empty(_RUN, weights.dtype)
    for start in range(first, stop, _RUN):
        row = weights[start : min(start + _RUN, stop)]
        row[:] = 0
        for k in range(len(blocks)):
            values = blocks[k, start * (1 + is_complex) :]
            if is_complex:
                for i in range(len(row)):
                    row[i] += values[2 * i] ** 2 + values[2 * i + 1] ** 2
            else:
                for i in range(len(row)):
                    row[i] += values[i] * values[i]
        total += weigh_row(row, len(row), rule, threshold, scratch)
    return total


def shrunk(output: NDArray, magnitudes: NDArray, softness: float, threshold: float) -> NDArray:
    """Huber's proximal step: each group times 1 − softness / max(s, softness + threshold)."""
    blocks = output.reshape(-1, magnitudes.size)
    result, numbers = np.empty_like(blocks), map(magnitudes.dtype.type, (softness, threshold))
    run(_shrink, magnitudes.size, blocks.size, blocks, magnitudes.ravel(), *numbers, result)
    return result.ravel()


@kernel
def _shrink(
    start: int,
    stop: int,
    blocks: NDArray,
    magnitudes: NDArray,
    softness: Any,
    threshold: Any,
    result: NDArray,
) -> None:
    for k in range(len(blocks)):
        for i in range(np.uint64(start), np.uint64(stop)):
            size = max(magnitudes[i], softness + threshold)
            result[k, i] = blocks[k, i] * ((size - softness) / size)
