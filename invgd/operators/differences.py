"""Finite differences, each described once by its taps.

The operator, its adjoint, its sparse matrix, its spectrum and the tables of its fused kernels all
follow from the taps. A difference is zero wherever one of its taps would fall outside the array,
or in another region of a mask.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike, NDArray

from invgd import _checks as check
from invgd._kernels import gradient, stencil
from invgd._kernels.loops import Loops
from invgd.operators.base import Differences, by_rows
from invgd.operators.grids import checked_labels, checked_steps

Offset = tuple[int, ...]
Taps = dict[Offset, float]
Window = tuple[slice, ...]


class Stencil(Differences):
    """A stack of finite differences on a grid."""

    symmetric = False
    #: On each difference, if a mask or an uneven grid makes them vary from place to place.
    factors: NDArray | None = None

    def __init__(
        self,
        dims: int | tuple[int, ...],
        *,
        spacing: float | Sequence[float] = 1.0,
        axes: int | Sequence[int] | None = None,
        mask: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        dims = check.shape("dims", dims)
        self.axes = _checked_axes(axes, len(dims))
        self.spacing = checked_spacing(spacing, len(self.axes))
        self._origin = (0,) * len(dims)
        self._taps = self._make_taps()
        super().__init__(dims, (len(self._taps), *dims), dtype)
        if mask is not None:
            self.factors = self._within_regions(checked_labels(mask, dims))

    def _within_regions(self, labels: NDArray) -> NDArray:
        """Whether all the taps of each difference have one label, and none is NaN."""
        is_kept = np.zeros(self.dimsd, bool)
        for k, inside, reads in self._windows():
            is_kept[k][inside] = np.all([labels[at] == labels[inside] for _, at in reads], axis=0)
        return is_kept

    def _scaled(self, values: NDArray, power: int = 1) -> NDArray:
        if self.factors is None:
            return values
        return values * self.factors.astype(np.result_type(values.real, np.float32)) ** power

    def _make_taps(self) -> list[Taps]:
        raise NotImplementedError

    def _offset(self, *axes: int, by: int = 1) -> Offset:
        return tuple(by * axes.count(axis) for axis in range(len(self._origin)))

    def _window(self, taps: Taps, offset: Offset) -> Window:
        """The pixels at which all `taps` fall inside the array, moved by `offset`."""
        return tuple(
            slice(shift - min(reach), shift + max(side - max(reach), -min(reach)))
            for side, shift, *reach in zip(self.dims, offset, *taps, strict=True)
        )

    def _windows(self) -> Iterator[tuple[int, Window, list[tuple[float, Window]]]]:
        """Each difference's number and extent, and the coefficient and extent of its taps."""
        for k, taps in enumerate(self._taps):
            reads = [(factor, self._window(taps, offset)) for offset, factor in taps.items()]
            yield k, self._window(taps, self._origin), reads

    def _forward(self, x: NDArray) -> NDArray:
        y = np.zeros(self.dimsd, x.dtype)
        # Taps sum to zero, and differences from the first keep constants exact.
        for k, inside, ((_, base), (factor, window), *others) in self._windows():
            total = np.subtract(x[window], x[base], out=y[k][inside])
            if factor != 1:
                total *= factor
            for factor, window in others:
                _add_multiple(total, factor, x[window] - x[base])
        return self._scaled(y)

    def _backward(self, y: NDArray) -> NDArray:
        x, y = np.zeros(self.dims, y.dtype), self._scaled(y)
        for k, inside, reads in self._windows():
            for factor, window in reads:
                _add_multiple(x[window], factor, y[k][inside])
        return x

    def sparse(self) -> scipy.sparse.csr_array:
        most = max(map(len, self._taps))
        places = np.arange(self.shape[1], dtype=np.int32).reshape(self.dims)
        columns, values = np.zeros((*self.dimsd, most), np.int32), np.zeros((*self.dimsd, most))
        for k, inside, reads in self._windows():
            for tap, (factor, window) in enumerate(reads):
                columns[k, ..., tap][inside], values[k, ..., tap][inside] = places[window], factor
        values = values if self.factors is None else values * self.factors[..., None]
        return by_rows(values.reshape(-1, most), columns, self.shape[1])

    def gram(self, weights: NDArray) -> scipy.sparse.csr_array:
        strides = _strides(self.dims)
        diagonals: dict[int, NDArray] = defaultdict(lambda: np.zeros(self.dims))
        for taps, weight in zip(self._taps, self._scaled(weights, 2), strict=True):
            inside = weight[self._window(taps, self._origin)].astype(np.float64)
            for row, column in itertools.product(taps, repeat=2):
                diagonal = diagonals[int(np.subtract(column, row) @ strides)]
                diagonal[self._window(taps, column)] += taps[row] * taps[column] * inside
        bands = np.reshape(list(diagonals.values()), (len(diagonals), -1))
        return scipy.sparse.dia_array((bands, list(diagonals)), shape=(self.shape[1],) * 2).tocsr()

    def gram_diagonal(self, weights: NDArray) -> NDArray:
        diagonal, weights = np.zeros(self.dims, weights.dtype), self._scaled(weights, 2)
        for k, inside, reads in self._windows():
            for factor, window in reads:
                diagonal[window] += factor**2 * weights[k][inside]
        return diagonal

    def gram_spectrum(self, frequencies: list[NDArray]) -> NDArray:
        # Each difference is a product of first differences, whose power is (2·sin(ω/2) / h)².
        steps = zip(self.axes, self.spacing, strict=True)
        powers = [(2 / h * np.sin(frequencies[axis] / 2)) ** 2 for axis, h in steps]
        if self.factors is not None:
            powers = [
                p * np.mean(np.square(f, dtype=float))
                for p, f in zip(powers, self.factors, strict=False)
            ]
        return np.asarray(sum(powers))

    def loops(self, gains: NDArray, coupled: bool) -> Loops | None:
        if self.factors is not None or (coupled and 0 in self.axes):
            return None
        grid = self.dims[coupled:]
        rows, width = math.prod(grid[:-1]), grid[-1]
        offsets = np.zeros((len(self._taps), stencil.TAPS), np.int64)
        factors = np.zeros((len(self._taps), stencil.TAPS), gains.dtype)
        fits = np.zeros((len(self._taps), *grid[:-1]), bool)
        spans = np.zeros((len(self._taps), 2), np.uint64)
        for k, taps in enumerate(self._taps):
            *across, columns = self._window(taps, self._origin)[coupled:]
            fits[(slice(k, k + 1), *across)] = True
            spans[k] = columns.start, columns.stop - columns.start
            offsets[k] = columns.start
            offsets[k, : len(taps)] += np.array(list(taps))[:, int(coupled) :] @ _strides(grid)
            factors[k, : len(taps)] = list(taps.values())
        lag = int(np.abs(offsets).max()) // width + 1
        tables = offsets.astype(np.uint64), factors, fits.reshape(-1, rows), spans, gains
        shape = len(gains), rows * width
        return Loops(stencil, shape, rows, (*tables, np.uint64(width)), cost=len(fits), lag=lag)

    def on_grid(self, dims: tuple[int, ...], axes: Sequence[int]) -> Self:
        """The same differences along `axes` of another grid."""
        other = type(self).__new__(type(self))
        other.symmetric = self.symmetric
        Stencil.__init__(other, dims, spacing=self.spacing, axes=axes, dtype=self.dtype)
        return other

    def _details(self) -> list[str]:
        axes = [f"axes={self.axes}"] * (len(self.axes) < len(self.dims))
        spacing = [f"spacing={self.spacing}"] * (set(self.spacing) != {1})
        return axes + spacing + ["uneven or masked"] * (self.factors is not None)


class Gradient(Stencil):
    """Forward differences along each axis, zero across the far edge. `dimsd` is `(k, *dims)`.

    Args:
        dims: Shape of the image.
        spacing: The distance between pixels: one number, or one for each of `axes`.
        axes: The axes to differentiate along; all by default.
        mask: Differences are taken only among its true cells; or, if it holds integers, only
            among cells of one label. So the prior does not smooth across a known boundary.
        coordinates: The positions along each of `axes`, for an uneven grid.
        symmetric: Follow the forward differences by the backward ones, all divided by √2. The
            norm then favours no diagonal, which restores photographs a little better.
        dtype: The type declared to PyLops. The output keeps the precision of the input.

    >>> Gradient(4) @ np.array([0.0, 1, 3, 6])
    array([[1., 2., 3., 0.]])
    >>> Gradient(4, mask=[1, 1, 2, 2], coordinates=[0, 0.5, 1, 3]) @ np.array([0.0, 1, 3, 6])
    array([[2. , 0. , 1.5, 0. ]])
    """

    def __init__(
        self,
        dims: int | tuple[int, ...],
        *,
        spacing: float | Sequence[float] = 1.0,
        axes: int | Sequence[int] | None = None,
        mask: ArrayLike | None = None,
        coordinates: Sequence[ArrayLike] | ArrayLike | None = None,
        symmetric: bool = False,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self.symmetric = bool(symmetric)
        super().__init__(dims, spacing=spacing, axes=axes, mask=mask, dtype=dtype)
        if coordinates is not None:
            if set(self.spacing) != {1}:
                raise ValueError("spacing and coordinates say the same thing: give one of them")
            steps = checked_steps(coordinates, [self.dims[axis] for axis in self.axes])
            factors = np.ones(self.dimsd) if self.factors is None else self.factors.astype(float)
            for k, inside, _ in self._windows():
                along = np.moveaxis(factors[k][inside], self.axes[k % len(steps)], -1)
                along /= steps[k % len(steps)]
            self.factors = factors

    def _make_taps(self) -> list[Taps]:
        ways = (1, -1) if self.symmetric else (1,)
        factors = [1 / (h * math.sqrt(len(ways))) for h in self.spacing]
        return [
            {self._origin: -way * factor, self._offset(axis, by=way): way * factor}
            for way in ways
            for axis, factor in zip(self.axes, factors, strict=True)
        ]

    def loops(self, gains: NDArray, coupled: bool) -> Loops | None:
        scales = {axis: 1 / h**2 for axis, h in zip(self.axes, self.spacing, strict=True)}
        along_rows = scales.pop(len(self.dims) - 1, 0.0)
        if len(scales) > 2 or self.factors is not None or (coupled and 0 in self.axes):
            return super().loops(gains, coupled)
        strides = _strides(self.dims[:-1])
        axes = tuple((int(strides[axis]), self.dims[axis]) for axis in scales)
        rows, width = math.prod(self.dims[coupled:-1]), self.dims[-1]
        runs, joined, lag = gradient.cut_into_runs(rows, width, axes)
        factors = np.outer(gains, [along_rows, *scales.values(), 0, 0][:3]) / (1 + self.symmetric)
        flags = len(axes) == 2 or None, self.symmetric or None
        tables = runs, joined.astype(gains.dtype), factors.astype(gains.dtype), *flags
        shape = len(gains), rows * width
        return Loops(gradient, shape, len(runs), tables, lag=lag, scatters=False)

    def _details(self) -> list[str]:
        return super()._details() + ["symmetric"] * self.symmetric


class Hessian(Stencil):
    """Second differences. Penalising them favours ramps where the gradient favours plateaus.

    The pure differences come first, then the mixed ones times √2, so that the norm over the
    leading axis is the Frobenius norm: k is 1, 3 and 6 in one, two and three dimensions. The
    arguments `dims`, `spacing`, `axes`, `mask` and `dtype` are those of `Gradient`.

    >>> Hessian(4) @ np.array([0.0, 1, 3, 6])
    array([[0., 1., 1., 0.]])
    """

    reach = 2

    def _make_taps(self) -> list[Taps]:
        steps = list(zip(self.axes, self.spacing, strict=True))
        at = self._offset
        pure = [{at(): -2 / h**2, at(a, by=-1): 1 / h**2, at(a): 1 / h**2} for a, h in steps]
        mixed = []
        for (a, h), (b, k) in itertools.combinations(steps, 2):
            factor = math.sqrt(2) / (h * k)
            mixed.append({at(): factor, at(a): -factor, at(b): -factor, at(a, b): factor})
        return pure + mixed

    def gram_spectrum(self, frequencies: list[NDArray]) -> NDArray:
        return super().gram_spectrum(frequencies) ** 2


def is_even(operator: Any) -> bool:
    """Whether it is a `Gradient` or a `Hessian` that is the same at every place."""
    return type(operator) in (Gradient, Hessian) and operator.factors is None


def _add_multiple(total: NDArray, factor: float, values: NDArray) -> None:
    if factor == -1:
        total -= values
    else:
        total += values if factor == 1 else factor * values


def checked_spacing(spacing: float | Sequence[float], count: int) -> tuple[float, ...]:
    steps = list(spacing) if np.iterable(spacing) else [spacing] * count
    if len(steps) != count:
        raise ValueError(
            f"spacing must be one number or {count}, one for each axis, got {spacing}; for an "
            f"uneven grid, give Gradient its coordinates"
        )
    return tuple(check.positive("spacing", step) for step in steps)


def _checked_axes(axes: int | Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    listed = range(ndim) if axes is None else axes if np.iterable(axes) else [axes]
    chosen = tuple(check.axis("axes", axis, ndim) for axis in listed)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"axes must name at least one axis and none twice, got {axes}")
    return chosen


def _strides(shape: tuple[int, ...]) -> NDArray:
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)
