"""Eight complex FFTs at once, in place. Each point of the transform is one value of `LANES`."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.jit import helper, inline
from invgd._kernels.lanes import LANES, load, spread, store, swap_pairs

SPARE = 11  # Points of room that a transform needs after its own.
_SIN_THIRD = float(np.sin(2 * np.pi / 3))
_COS_FIFTH, _COS_TWO_FIFTHS = np.cos(2 * np.pi * np.array([0.2, 0.4])).tolist()
_SIN_FIFTH, _SIN_TWO_FIFTHS = np.sin(2 * np.pi * np.array([0.2, 0.4])).tolist()


class Plan(NamedTuple):
    radices: NDArray
    circle: NDArray  # The cosine and sine of each multiple of 2π over the length.
    places: NDArray  # The flat index at which each frequency ends up.
    signs: NDArray  # After its parts are swapped, these turn a number by ∓i.


def radices_of(length: int) -> list[int] | None:
    found = []
    for radix in (4, 2, 3, 5, 7, 11):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


@functools.lru_cache(maxsize=32)
def plan_for(length: int, is_inverse: bool) -> Plan:
    radices = radices_of(length) or []
    angles = 2 * np.pi * np.arange(length) / length
    return Plan(
        np.array(radices, np.intp),
        np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32),
        LANES * np.arange(length).reshape(radices).T.ravel(),
        np.resize(np.array([-1, 1] if is_inverse else [1, -1], np.float32), LANES),
    )


@inline
def turned(z: Any, signs: Any) -> Any:
    return swap_pairs(z, z) * signs


@inline
def _put(points: NDArray, at: int, z: Any, circle: NDArray, angle: int, signs: Any) -> None:
    """Store z times its twiddle factor."""
    cosine, sine = spread(circle[np.uintp(angle), 0]), spread(circle[np.uintp(angle), 1])
    store(points, at, z * cosine + turned(z, signs) * sine)


@helper
def _odd_butterfly(points: NDArray, at: int, gap: int, radix: int, angle: int, plan: Plan) -> None:
    """For the rare radices, from the sums and differences of opposite points."""
    circle, signs, spare = plan.circle, load(plan.signs, 0), LANES * len(plan.circle)
    first = total = load(points, at)
    for j in range(1, radix // 2 + 1):
        one, other = load(points, at + j * gap), load(points, at + (radix - j) * gap)
        store(points, spare + (2 * j - 2) * LANES, one + other)
        store(points, spare + (2 * j - 1) * LANES, turned(one - other, signs))
        total += one + other
    store(points, at, total)
    for k in range(1, radix // 2 + 1):
        even, odd, turn, step = first, spread(0), 0, k * (len(circle) // radix)
        for j in range(radix // 2):
            turn += step - len(circle) * (turn + step >= len(circle))
            even += spread(circle[np.uintp(turn), 0]) * load(points, spare + 2 * j * LANES)
            odd += spread(circle[np.uintp(turn), 1]) * load(points, spare + (2 * j + 1) * LANES)
        _put(points, at + k * gap, even + odd, circle, k * angle, signs)
        _put(points, at + (radix - k) * gap, even - odd, circle, (radix - k) * angle, signs)


@helper
def transform(points: NDArray, plan: Plan) -> None:
    """By decimation in frequency, so the result is in the order of `plan.places`."""
    circle, signs, end = plan.circle, load(plan.signs, 0), LANES * len(plan.circle)
    span, stride = end, 1
    for radix in plan.radices:
        gap = span // radix
        for first in range(0, end, span):
            for number in range(gap // LANES):
                at, angle = first + number * LANES, number * stride
                if radix > 5:
                    _odd_butterfly(points, at, gap, radix, angle, plan)
                    continue
                a, b = load(points, at), load(points, at + gap)
                if radix == 2:
                    store(points, at, a + b)
                    b = a - b
                elif radix == 3:
                    c = load(points, at + 2 * gap)
                    store(points, at, a + b + c)
                    even, odd = a - spread(0.5) * (b + c), spread(_SIN_THIRD) * turned(b - c, signs)
                    b = even + odd
                    _put(points, at + 2 * gap, even - odd, circle, 2 * angle, signs)
                elif radix == 4:
                    c, d = load(points, at + 2 * gap), load(points, at + 3 * gap)
                    store(points, at, (a + c) + (b + d))
                    _put(points, at + 2 * gap, (a + c) - (b + d), circle, 2 * angle, signs)
                    even, odd = a - c, turned(b - d, signs)
                    b = even + odd
                    _put(points, at + 3 * gap, even - odd, circle, 3 * angle, signs)
                else:
                    c, d = load(points, at + 2 * gap), load(points, at + 3 * gap)
                    e = load(points, at + 4 * gap)
                    near, far = b + e, c + d
                    near_odd, far_odd = turned(b - e, signs), turned(c - d, signs)
                    store(points, at, a + near + far)
                    even = a + spread(_COS_TWO_FIFTHS) * near + spread(_COS_FIFTH) * far
                    odd = spread(_SIN_TWO_FIFTHS) * near_odd - spread(_SIN_FIFTH) * far_odd
                    _put(points, at + 2 * gap, even + odd, circle, 2 * angle, signs)
                    _put(points, at + 3 * gap, even - odd, circle, 3 * angle, signs)
                    even = a + spread(_COS_FIFTH) * near + spread(_COS_TWO_FIFTHS) * far
                    odd = spread(_SIN_FIFTH) * near_odd + spread(_SIN_TWO_FIFTHS) * far_odd
                    b = even + odd
                    _put(points, at + 4 * gap, even - odd, circle, 4 * angle, signs)
                _put(points, at + gap, b, circle, angle, signs)
        span, stride = gap, stride * radix
