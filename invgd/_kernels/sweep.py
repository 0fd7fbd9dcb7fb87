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
    heavy_ball: tuple[float, float] | None,
    weights: NDArray | None,
) -> list[float]:
    """Fill `out` with g = fidelity·(x − data) + scale·Dᴴ diag(w) D x.

    With `heavy_ball`, a step and a momentum, `out` holds the last model and gets the next:
    x − step·g / (the diagonal of g's matrix) + momentum·(x − out). `weights` multiply the fidelity
    and the misfit. Returns Σρ, Σ|x − data|², Σ|out|², and Σ w·|D out|² or else Σ|out − x|².
    """
    x, data, out = (array.reshape(loops.shape) for array in (x, data, out))
    real, least = x.dtype.type, max(24 * loops.lag, 512)  # Long blocks have few ends.
    common = loops.lag, *rule, x, out, loops.tables
    factors = real(fidelity), real(scale), heavy_ball and (real(heavy_ball[0]), real(heavy_ball[1]))
    weights = None if weights is None else weights.reshape(loops.shape)
    totals = run(_sweep, loops.count, x.size, *common, data, weights, *factors, least=least)
    if heavy_ball is None:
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
    heavy_ball: Any,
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
                    if heavy_ball is not None:
                        pull = heavy_ball[0] * pull / (hold + scale * stiffness)
                        pull -= heavy_ball[1] * (x[c, start + i] - out[c, start + i])
                    scratch[i] = pull
                # A run's sums are short enough for the array's own precision, which is quicker.
                gaps = squares = moves = x.dtype.type(0)
                for i in range(count):
                    gap = x[c, start + i] - data[c, start + i]
                    new = scratch[i] if heavy_ball is None else x[c, start + i] - scratch[i]
                    out[c, start + i] = new
                    gaps += gap * gap if weights is None else weights[c, start + i] * gap * gap
                    squares += new * new
                    moves += scratch[i] * scratch[i]
                misfit, length = misfit + gaps, length + squares
                bend += 0 if heavy_ball is None else moves
        if heavy_ball is None and _is_inside(k - 2 * lag, first, stop, lag):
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
