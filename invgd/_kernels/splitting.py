"""What ADMM does with a term after its proximal step, in one pass."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import kernel
from invgd._kernels.threads import run
from invgd._kernels.vectors import as_real


def relax(
    y: NDArray, z: NDArray, v: NDArray, relaxation: float, softening: float, stiffness: float
) -> tuple[NDArray, float, float]:
    """With u = softening·(v − z), return stiffness·(y − z + u), ‖y − z‖ and ‖u‖.

    `v` becomes u + (1 − relaxation)·z.
    """
    force = np.empty_like(v)
    arrays = [as_real(each) for each in (y, np.ascontiguousarray(z, v.dtype), v, force)]
    numbers = tuple(map(v.real.dtype.type, (1 - relaxation, softening, stiffness)))
    both = run(_relax, arrays[0].size, 2 * arrays[0].size, *arrays, numbers)
    return force, math.sqrt(both.real), math.sqrt(both.imag)


@kernel
def _relax(
    start: int,
    stop: int,
    y: NDArray,
    z: NDArray,
    v: NDArray,
    force: NDArray,
    numbers: tuple[Any, Any, Any],
) -> complex:
    kept, softening, stiffness = numbers
    apart = multiplier = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        gap, u = y[i] - z[i], softening * (v[i] - z[i])
        force[i], v[i] = stiffness * (gap + u), u + kept * z[i]
        apart += np.float64(gap) ** 2
        multiplier += np.float64(u) ** 2
    return complex(apart, multiplier)
