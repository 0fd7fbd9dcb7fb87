"""A whole denoising step's weights, gradient and curvature in one trip through memory.

On a large image the passes of `gradient.py` wait for memory, not for arithmetic. Here each follows
the one before at a distance of `lag` runs, and the weights live only in a window that stays in the
cache. A block works out its neighbours' nearest weights again. Its curvature needs their gradient
too, so the runs at its two ends are finished afterwards.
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
    out: NDArray,
    rule: tuple[int, float],
    fidelity: float,
    scale: float,
    momentum: float | None,
    weights: NDArray | None,
) -> list[float]:
    """Fill `out` with g = fidelity·(x − data) + scale·Dᴴ diag(w) D x.

    With a `momentum`, out = momentum·out + g / (the diagonal of g's matrix) instead. `weights`
    multiply the fidelity and the misfit.
    Returns Σρ, Σ|x − data|², Σ|out|² and, without a momentum, Σ w·|D out|².
    """
    x, data, out = (array.reshape(loops.shape) for array in (x, data, out))
    real, least = x.dtype.type, max(24 * loops.lag, 512)  # Long blocks have few ends.
    common = loops.lag, *rule, x, out, loops.tables
    factors = real(fidelity), real(scale), None if momentum is None else real(momentum)
    weights = None if weights is None else weights.reshape(loops.shape)
    totals = run(_sweep, loops.count, x.size, *common, data, weights, *factors, least=least)
    if momentum is None:
        totals[3] += run(_energy_at_ends, loops.count, x.size, *common, least=least)
    return totals.tolist()


@kernel
def _sweep(
    first: int,
    stop: int,
    lag: int,
    rule: int,
    threshold: float,
    x: NDArray,
    out: NDArray,
    tables: Any,
    data: NDArray,
    weights: NDArray | None,
    fidelity: Any,
    scale: Any,
    momentum: Any,
) -> NDArray:
    value = misfit = length = bend = 0.0
    starts, kept = tables[0][:, 0], (2 * lag + 1) * RUN
    scratch, w = np.empty(RUN, x.dtype), np.empty(max(4 * kept, 48 * RUN), x.dtype)
    origin = np.int64(starts[max(first - lag, 0)])  # The pixel whose weight is w[0].
    for k in range(max(first - lag, 0), stop + lag):
        if k < len(starts):
            used = np.int64(starts[k]) - origin
            if used + RUN > len(w):  # Slide the window on.
                for i in range(np.uint64(kept)):
                    w[i] = w[np.uint64(used - kept) + i]
                origin += used - kept
            penalty = weigh_run(k, x, w, origin, tables, rule, threshold, scratch)
            value += penalty * (first <= k < stop)
        if k - lag >= first:
            for c in range(len(x)):
                start, count, place = unpack(tables, k - lag, c, origin)
                for i in range(count):
                    flow, stiffness = outflow_at(x, w, i, place, tables[1], tables[3], tables[4])
                    hold = fidelity if weights is None else fidelity * weights[c, start + i]
                    pull = hold * (x[c, start + i] - data[c, start + i]) + scale * flow
                    if momentum is not None:
                        pull = momentum * out[c, start + i] + pull / (hold + scale * stiffness)
                    scratch[i] = pull
                for i in range(count):
                    gap = x[c, start + i] - data[c, start + i]
                    out[c, start + i] = scratch[i]
                    misfit += gap * gap if weights is None else weights[c, start + i] * gap * gap
                    length += scratch[i] * scratch[i]
        if momentum is None and _is_inside(k - 2 * lag, first, stop, lag):
            bend += energy_run(k - 2 * lag, out, w, origin, tables, scratch)
    return np.array((value, misfit, length, bend))


@kernel
def _energy_at_ends(
    first: int,
    stop: int,
    lag: int,
    rule: int,
    threshold: float,
    x: NDArray,
    out: NDArray,
    tables: Any,
) -> float:
    bend, w, scratch = 0.0, np.empty(RUN, x.dtype), np.empty(RUN, x.dtype)
    for k in range(first, stop):
        if not _is_inside(k, first, stop, lag):
            origin = tables[0][k, 0]
            weigh_run(k, x, w, origin, tables, rule, threshold, scratch)
            bend += energy_run(k, out, w, origin, tables, scratch)
    return bend


@inline
def _is_inside(k: int, first: int, stop: int, lag: int) -> bool:
    return first + lag <= k < stop - lag
