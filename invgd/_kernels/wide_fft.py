"""Real float32 FFTs of images, on sixteen rows or eight columns at a time.

SciPy's wheels are built for the narrowest registers, and their FFTs were half of a deblurring.
These use the machine's own. Two real rows make one complex signal.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.butterflies import SPARE, Plan, plan_for, radices_of, transform, turned
from invgd._kernels.jit import helper, kernel
from invgd._kernels.lanes import LANES, load, spread, store, zip_high, zip_low
from invgd._kernels.matrices import blank
from invgd._kernels.threads import run

_SMALLEST, _LONGEST = 1 << 14, 1 << 14  # An array, and an axis whose points still fit the cache.
_BLOCK, _BAND = LANES * LANES, 4 * LANES
_WORK = 3  # For each value, beside a pass of arithmetic.


def suits(shape: Sequence[int], axes: Sequence[int]) -> bool:
    return (
        len(axes) > 1
        and axes[-1] == len(shape) - 1
        and math.prod(shape) >= max(_SMALLEST, LANES * shape[-1])
        and shape[-1] >= LANES
        and all(shape[axis] <= _LONGEST and radices_of(shape[axis]) for axis in axes)
    )


def forward(x: NDArray, axes: Sequence[int]) -> NDArray:
    width = x.shape[-1]
    spectrum = np.empty((*x.shape[:-1], width // 2 + 1), np.complex64)
    _over_rows(x, spectrum.view(np.float32), plan_for(width, False), 0.0)
    _over_columns(spectrum, axes[:-1], False)
    return spectrum


def inverse(spectrum: NDArray, width: int, axes: Sequence[int]) -> NDArray:
    """The spectrum is overwritten."""
    x = np.empty((*spectrum.shape[:-1], width), np.float32)
    _over_columns(spectrum, axes[:-1], True)
    scale = 1 / math.prod(x.shape[axis] for axis in axes)
    _over_rows(spectrum.view(np.float32), x, plan_for(width, True), scale)
    return x


def _over_rows(source: NDArray, out: NDArray, plan: Plan, inverse_scale: float) -> None:
    source, out = (array.reshape(-1, array.shape[-1]) for array in (source, out))
    source.flags.writeable = False  # One type for the compiler, whatever the caller's array is.
    run(_rows, -(-len(out) // LANES), _WORK * out.size, source, out, plan, inverse_scale)


def _over_columns(spectrum: NDArray, axes: Sequence[int], is_inverse: bool) -> None:
    for axis in axes:
        length = spectrum.shape[axis]
        reals = spectrum.view(np.float32).reshape(math.prod(spectrum.shape[:axis]), length, -1)
        count = len(reals) * -(-reals.shape[2] // _BAND)
        run(_columns, count, _WORK * reals.size, reals, plan_for(length, is_inverse))


@kernel
def _columns(start: int, stop: int, reals: NDArray, plan: Plan) -> None:
    """A band is several values wide, so that each row is read in whole cache lines."""
    length, width = reals.shape[1], reals.shape[2]
    points, bands = blank(_BAND // LANES, LANES * (length + SPARE)), -(-width // _BAND)
    gap = points.shape[1]
    for band in range(start, stop):
        plane, column = band // bands, band % bands * _BAND
        first, count = plane * length * width + column, min(_BAND, width - column)
        whole, rest = count // LANES, count % LANES
        if rest:
            points[whole] = 0
        for row in range(length):
            for part in range(whole):
                values = load(reals, first + row * width + part * LANES)
                store(points, part * gap + row * LANES, values)
            for lane in range(rest):
                points[whole, row * LANES + lane] = reals[plane, row, width - rest + lane]
        for part in range(whole + (rest > 0)):
            transform(points[part], plan)
        for row in range(length):
            place = plan.places[row]
            for part in range(whole):
                store(reals, first + row * width + part * LANES, load(points, part * gap + place))
            for lane in range(rest):
                reals[plane, row, width - rest + lane] = points[whole, place + lane]


@kernel
def _rows(start: int, stop: int, source: NDArray, out: NDArray, plan: Plan, scale: float) -> None:
    """Forward, or with a `scale` the inverse. A last block overlaps the one before."""
    length, signs = len(plan.circle), load(plan.signs, 0)
    both, block = blank(2, LANES * (length + SPARE)), blank(2, _BLOCK)
    points, others = both[0], both[1]
    for band in range(start, stop):
        top = min(band * LANES, len(out) - LANES)
        width = source.shape[1]
        for column in range(0, width, LANES):
            left = min(column, width - LANES)
            _transpose(source, top * width + left, width, block)
            for line in range(LANES):
                store(points, (left + line) * LANES, load(block, line * LANES))
        if scale:
            for k in range(length // 2 + 1):
                real = spread(scale) * load(points, 2 * k * LANES)
                is_real = k == 0 or 2 * k == length
                imag = spread(0 if is_real else scale) * load(points, (2 * k + 1) * LANES)
                store(others, k * LANES, real + turned(imag, signs))
                store(others, (length - k) * LANES, real - turned(imag, signs))
        transform(others if scale else points, plan)
        if scale:
            for k in range(length):
                store(points, k * LANES, load(others, plan.places[k]))
        else:
            for k in range(length // 2 + 1):
                z, mirror = load(points, plan.places[k]), load(points, plan.places[-k])
                store(others, 2 * k * LANES, spread(0.5) * (z + mirror))
                store(others, (2 * k + 1) * LANES, spread(0.5) * turned(z - mirror, signs))
        width = out.shape[1]
        for column in range(0, width, LANES):
            left = min(column, width - LANES)
            _transpose(points if scale else others, left * LANES, LANES, block)
            for line in range(band * LANES - top, LANES):  # The rows before are another thread's.
                store(out, (top + line) * width + left, load(block, line * LANES))


@helper
def _transpose(source: NDArray, first: int, stride: int, block: NDArray) -> None:
    """Into the first half of `block`. Four perfect shuffles transpose a square of sixteen."""
    half = LANES // 2
    for line in range(half):
        a, b = load(source, first + line * stride), load(source, first + (line + half) * stride)
        store(block, _BLOCK + 2 * line * LANES, zip_low(a, b))
        store(block, _BLOCK + (2 * line + 1) * LANES, zip_high(a, b))
    for origin in (_BLOCK, 0, _BLOCK):
        for line in range(half):
            a, b = load(block, origin + line * LANES), load(block, origin + (line + half) * LANES)
            store(block, _BLOCK - origin + 2 * line * LANES, zip_low(a, b))
            store(block, _BLOCK - origin + (2 * line + 1) * LANES, zip_high(a, b))
