"""A whole denoising step's weights, gradient and curvature in one trip through memory.

On a large image the passes of `gradient.py` wait for memory, not for arithmetic. Here each follows
the one before at a distance of `lag` runs, on data that is still in the cache. Near the ends of a
thread's block a pass needs its neighbour's results, so those runs are finished afterwards.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.gradient import RUN, energy_run, outflow_at, unpack, weigh_run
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
    momentum: float | None,
) -> tuple[float, float, float, float]:
    """Fill `w`, and `out` with g = fidelity·(x − data) + scale·Dᴴ diag(w) D x.

    With a `momentum`, out = momentum·out + g / (the diagonal of g's matrix) instead.
    Returns Σρ, Σ|x − data|², Σ|out|² and, if asked for, Σ w·|D out|².
    """
    x, data, out = (array.reshape(loops.shape) for array in (x, data, out))
    real, lag = w.dtype.type, loops.lag
    factors = real(fidelity), real(scale), None if momentum is None else real(momentum)
    arguments = lag, with_energy or None, *rule, x, data, w.ravel(), out, loops.tables, *factors
    # The longer the blocks, the less is left over at their ends.
    totals: Any = sum(
        run(_sweep, loops.count, x.size, stage, *arguments, least=max(24 * lag, 512))
        for stage in range(2 + with_energy)
    )
    return tuple(totals.tolist())


@kernel
def _sweep(
    first: int,
    stop: int,
    stage: int,
    lag: int,
    with_energy: Any,
    rule: int,
    threshold: float,
    x: NDArray,
    data: NDArray,
    w: NDArray,
    out: NDArray,
    tables: Any,
    fidelity: Any,
    scale: Any,
    momentum: Any,
) -> NDArray:
    value = misfit = length = bend = 0.0
    scratch = np.empty(RUN, w.dtype)
    for k in range(first, stop + 2 * lag):
        if stage == 0 and k < stop:
            value += weigh_run(k, x, w, tables, rule, threshold, scratch)
        if _is_due(k - lag, first, stop, lag, stage, 1):
            for c in range(len(x)):
                start, count, place = unpack(tables, k - lag, c)
                for i in range(count):
                    flow, stiffness = outflow_at(x, w, i, place, tables[1], tables[3], tables[4])
                    pull = fidelity * (x[c, start + i] - data[c, start + i]) + scale * flow
                    if momentum is not None:
                        pull = momentum * out[c, start + i] + pull / (fidelity + scale * stiffness)
                    scratch[i] = pull
                for i in range(count):
                    gap = x[c, start + i] - data[c, start + i]
                    out[c, start + i] = scratch[i]
                    misfit += gap * gap
                    length += scratch[i] * scratch[i]
        if with_energy is not None and _is_due(k - 2 * lag, first, stop, 2 * lag, stage, 2):
            bend += energy_run(k - 2 * lag, out, w, tables, scratch)
    return np.array((value, misfit, length, bend))


@inline
def _is_due(k: int, first: int, stop: int, margin: int, stage: int, late_stage: int) -> bool:
    """A block's interior is done in stage 0, and its two margins in `late_stage`."""
    interior = first + margin <= k < stop - margin
    return first <= k < stop and stage == (0 if interior else late_stage)
