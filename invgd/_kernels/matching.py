"""Find the patches in a window that are most like one patch.

Images are flat. A patch is its corner's index plus a table of offsets, whatever its shape.
"""

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper
from invgd._kernels.lanes import LANES, load, spread, store


@helper
def measure(
    guide: NDArray, corner: int, offsets: NDArray, first: int, rows: NDArray, out: NDArray
) -> None:
    """Squared distances to the patches along each row of a window, which starts at `first`.

    Rows go in pairs, so `out` has one to spare.
    """
    width = out.shape[1]
    for row in range(0, len(rows), 2):
        upper, lower = first + rows[row], first + rows[min(row + 1, len(rows) - 1)]
        for lane in range(0, width, LANES):
            above = below = spread(0)
            for offset in offsets:
                own = spread(guide[np.uintp(corner + offset)])
                one = load(guide, upper + lane + offset) - own
                other = load(guide, lower + lane + offset) - own
                above += one * one
                below += other * other
            store(out, row * width + lane, above)
            store(out, (row + 1) * width + lane, below)


@helper
def select(keys: NDArray, own: int, out: NDArray) -> None:
    """The places of the least keys, `own` among them. `out` has one to spare.

    Keys are the bits of float32 distances. Their lowest are replaced by their place, which leaves
    no ties, so bisection finds a level with just enough below it. Counting vectorises; sorting
    does not.
    """
    place_bits, low, high = 1, 0, np.int32(0)
    while place_bits < len(keys):
        place_bits = 2 * place_bits + 1
    kept_bits = np.int32(0x7FFFFFFF & ~place_bits)
    for i in range(len(keys)):
        keys[i] = keys[i] & kept_bits | np.int32(i + 1)
        high = max(high, keys[i])
    keys[own] = 0
    while True:
        level, count = np.int32((low + high + 1) // 2), np.int32(0)
        for i in range(len(keys)):
            count = np.int32(count + np.int32(keys[i] <= level))
        if count == len(out) - 1:
            break
        if count < len(out) - 1:
            low = int(level)
        else:
            high = np.int32(level - 1)
    found = 0
    for i in range(len(keys)):
        out[np.uintp(found)] = i
        found += keys[i] <= level
