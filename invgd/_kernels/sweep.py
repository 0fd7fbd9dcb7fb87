"""A whole denoising step's weights, gradient and curvature in one trip through memory.

On a large image the passes of `gradient.py` wait for memory, not for arithmetic. Here each follows
the one before at a distance of `lag` runs, on data that is still in the cache. Near the ends of a
thread's block a pass needs its neighbour's results, so those runs are finished afterwards.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.gradient import LENGTH, RUN, START, energy_run, outflow, stiffness, weigh_run
from invgd._kernels.jit import inline, kernel
from invgd._kernels.loops import Loops
from invgd._kernels.threads import run


def sweep(
    loops: Loops,
    x: NDArray,
    data: NDArray,
    w: NDArray,
    out: NDArray,
    rule: tuple[int, float],
    fidelity: float,
    scale: float,
    with_energy: bool,
    jacobi: bool,
) -> tuple[float, float, float, float]:
    """Fill `w`, and `out` = fidelity·(x − data) + scale·Dᴴ diag(w) D x.

    With `jacobi`, `out` is divided by the diagonal of that expression's matrix.
    Returns Σρ, Σ|x − data|², Σ|out|² and, if asked for, Σ w·|D out|².
    """
    x, data, out = (array.reshape(loops.shape) for array in (x, data, out))
    real = w.dtype.type
    arguments = x, w.ravel(), loops.tables, real(scale), data, real(fidelity), jacobi, out
    # The fewer the blocks, the less is left over at their ends.
    count, lag = loops.count, loops.lag
    totals: Any = sum(
        run(_sweep, count, x.size, stage, lag, with_energy, *rule, *arguments, least=24 * lag)
        for stage in range(2 + with_energy)
    )
    return tuple(totals.tolist())


@kernel
def _sweep(
    first: int,
    stop: int,
    stage: int,
    lag: int,
    with_energy: bool,
    rule: int,
    threshold: float,
    x: NDArray,
    w: NDArray,
    tables: Any,
    scale: Any,
    data: NDArray,
    fidelity: Any,
    jacobi: bool,
    out: NDArray,
) -> NDArray:
    value = misfit = length = bend = 0.0
    row, values = np.empty(RUN, w.dtype), np.empty(RUN, w.dtype)
    for k in range(first, stop + 2 * lag):
        if stage == 0 and k < stop:
            value += weigh_run(k, x, w, tables, rule, threshold, row, values)
        if _is_due(k - lag, first, stop, lag, stage, 1):
            gaps, squares = _pull_run(
                k - lag, x, w, tables, scale, data, fidelity, jacobi, out, row, values
            )
            misfit, length = misfit + gaps, length + squares
        if with_energy and _is_due(k - 2 * lag, first, stop, 2 * lag, stage, 2):
            bend += energy_run(k - 2 * lag, out, w, tables, row)
    return np.array([value, misfit, length, bend])


@inline
def _is_due(k: int, first: int, stop: int, margin: int, stage: int, late_stage: int) -> bool:
    """A block's interior is done in stage 0, and its two margins in `late_stage`."""
    interior = first + margin <= k < stop - margin
    return first <= k < stop and stage == (0 if interior else late_stage)


@inline
def _pull_run(
    k: int,
    x: NDArray,
    w: NDArray,
    tables: Any,
    scale: Any,
    data: NDArray,
    fidelity: Any,
    jacobi: bool,
    out: NDArray,
    row: NDArray,
    diagonal: NDArray,
) -> tuple[float, float]:
    start, count, misfit, length = tables[0][k, START], tables[0][k, LENGTH], 0.0, 0.0
    for c in range(len(x)):
        outflow(x, w, c, k, *tables, row)
        if jacobi:
            stiffness(w, c, k, *tables, diagonal)
        for i in range(count):
            gap = x[c, start + i] - data[c, start + i]
            total = fidelity * gap + scale * row[i]
            if jacobi:
                total /= fidelity + scale * diagonal[i]
            out[c, start + i] = total
            misfit += gap * gap
            length += total * total
    return misfit, length
