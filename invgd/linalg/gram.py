"""Approximations of Aᴴ diag(w) A by its diagonal in some basis, which never densify A.

Where an operator does not offer its own, all come from one estimator. For random signs u, the
vector Aᴴ(√w·u) has that matrix as its covariance. So the mean square of its coefficients, in any
orthonormal basis, is the matrix's diagonal in that basis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd._kernels import fft
from invgd._kernels.loops import Loops
from invgd.linalg.backend import dot, random_signs
from invgd.linalg.sparse import LONGEST_ROW, known_matrix
from invgd.operators.base import Differences, backward, factors, forward, matrix_of
from invgd.operators.blocks import BlockRow
from invgd.operators.blur import Blur, transfer_function
from invgd.operators.mixing import ChannelRotation

_PROBES = 6
_SCATTER = 4.0, 10.0  # A mean of so few squares is seldom further above the truth, or below it.
_SPARSE: WeakKeyDictionary = WeakKeyDictionary()  # The matrices of operators, once probed.


@dataclass(frozen=True, eq=False)
class Space:
    """That of the models. Spectra are taken along `axes`, and broadcast to that of a model."""

    dims: tuple[int, ...]
    axes: tuple[int, ...]
    dtype: np.dtype
    unknowns: Any = None  # If a model holds several.

    @classmethod
    def coupled_by(cls, operators: list[Any], dims: tuple[int, ...], *rest: Any) -> "Space":
        """The axes that no operator couples only hold channels or separate images."""
        each = [factor for one in operators if one is not None for factor in factors(one)]
        known = Differences | Blur | ChannelRotation
        if not all(isinstance(one, known) and one.dims == dims for one in each):
            return cls(dims, tuple(range(len(dims))), *rest)
        return cls(dims, tuple(sorted({axis for one in each for axis in one.axes})) or (0,), *rest)


class Gram:
    """Aᴴ diag(weights) A. `None` is the identity, or weights of one."""

    def __init__(
        self, operator: Any, weights: NDArray | None, space: Space, is_output_real: bool = False
    ) -> None:
        """The output may be real whatever type the operator declares."""
        self.operator, self.weights, self.space = operator, weights, space
        self.dims, self.axes, self.dtype = space.dims, space.axes, space.dtype
        self.unknowns, self.is_output_real = space.unknowns, is_output_real

    @cached_property
    def mean_curvature(self) -> float:
        return float(self.diagonal.mean(dtype=float))

    @cached_property
    def diagonal(self) -> NDArray:
        """Flat."""
        operator, weights = self.operator, self._all_weights()
        if operator is None:
            return weights.astype(self._real).ravel()
        if self.unknowns:
            return np.concatenate([gain * gram.diagonal for gain, gram in self.blocks.values()])
        if isinstance(operator, Differences):
            return operator.gram_diagonal(weights).ravel()
        if isinstance(operator, Blur):
            squared = Blur(operator.dims, operator.psf**2, boundary=operator.boundary)
            return np.maximum(squared.rmatvec(weights.astype(self._real).ravel()), 0)
        if (matrix := matrix_of(operator)) is not None:
            is_sparse = scipy.sparse.issparse(matrix)
            entries = scipy.sparse.csr_array(matrix) if is_sparse else np.asarray(matrix)
            return np.asarray(weights.ravel() @ abs(entries) ** 2, self._real)
        return self._mean_square(lambda x: x).ravel()

    @cached_property
    def blocks(self) -> dict[Any, tuple[float, "Gram"]]:
        """The diagonal block of each of several unknowns, as a factor and a `Gram`."""
        row, unknowns, blocks = self.operator, self.unknowns, {}
        for name, dims in unknowns.dims.items():
            gain, weights = unknowns.unit(name) ** 2, self.weights
            if row is None:
                operator, gain = None, 1.0
                weights = None if weights is None else weights.ravel()[unknowns.place(name)]
            elif not isinstance(row, BlockRow):
                operator, gain = row @ BlockRow({name: None}, unknowns, dims).H, 1 / gain
            elif name in row.blocks:
                operator = row.blocks[name]
            else:
                operator, gain, weights = None, 0.0, None
            space = Space(dims, tuple(range(len(dims))), self.dtype)
            blocks[name] = gain, Gram(operator, weights, space, self.is_output_real)
        return blocks

    @cached_property
    def fourier_spectrum(self) -> NDArray:
        if self.operator is None:
            return self.mean_weight
        if self.is_stencil:
            halved = self.axes[-1] if self.dtype.kind != "c" else None
            cycles = [
                np.fft.rfftfreq(side) if axis == halved else np.fft.fftfreq(side)
                for axis, side in enumerate(self.dims)
            ]
            return self._of_stencil(cycles)
        if self.blur is not None and self.dtype.kind != "c":
            transfer = transfer_function(self.blur.psf, self.dims, self.axes, self._real)
            return self.mean_weight * (transfer.real**2 + transfer.imag**2)
        count = math.prod(self.dims[axis] for axis in self.axes)
        return self._mean_square(lambda x: fft.spectrum_of(x, self.axes)) / count

    @cached_property
    def cosine_spectrum(self) -> NDArray:
        if self.operator is None:
            return self.mean_weight
        if self.is_stencil:
            return self._of_stencil([np.arange(side) / (2 * side) for side in self.dims])
        return self._mean_square(lambda x: fft.cosines_of(x, self.axes))

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array | None:
        """The real part, if it is sparse."""
        if isinstance(self.operator, Differences):
            return self.operator.gram(self._all_weights())
        weights = scipy.sparse.diags_array(self._all_weights().ravel().astype(float), format="csr")
        if self.operator is None:
            return weights
        rows = self._rows
        return None if rows is None else (rows.conj().T @ weights @ rows).real.tocsr()

    @cached_property
    def _rows(self) -> Any:
        if self.operator not in _SPARSE:
            rows = known_matrix(self.operator)
            is_sparse = rows is not None and rows.size <= LONGEST_ROW * rows.shape[0]
            _SPARSE[self.operator] = scipy.sparse.csr_array(rows) if is_sparse else None
        return _SPARSE[self.operator]

    @cached_property
    def effective_rank(self) -> float:
        """(Σλ)² / Σλ² over its eigenvalues: about how many of them matter."""
        if self.operator is None:
            return math.inf
        products = np.array([[dot(a, b) for a in self._probes] for b in self._probes])
        products /= products.diagonal().mean() or 1
        return 1 / (np.mean(products[np.triu_indices(len(products), 1)] ** 2) or 1e-300)

    @cached_property
    def blur(self) -> Blur | None:
        """The operator, if but for a change of colour basis it is a blur."""
        if self.operator is None:
            return None
        *outer, last = factors(self.operator)
        plain = all(isinstance(factor, ChannelRotation) for factor in outer)
        return last if plain and isinstance(last, Blur) and last.dims == self.dims else None

    @property
    def is_stencil(self) -> bool:
        return isinstance(self.operator, Differences) and self.operator.dims == self.dims

    @property
    def is_even_stencil(self) -> bool:
        return self.is_stencil and getattr(self.operator, "factors", None) is None

    @property
    def mean_weight(self) -> Any:
        return self._real.type(1 if self.weights is None else self.weights.mean())

    def random_force(self, rng: np.random.Generator) -> NDArray:
        """A normal vector whose real numbers have this matrix for their covariance."""
        root = np.sqrt(self._all_weights(), dtype=float).ravel()
        noise = rng.standard_normal(root.size * (2 - self.is_output_real))
        return self.pulled_back(root * noise.view(float if self.is_output_real else complex))

    def draw(self, seed: int) -> NDArray:
        """Random signs on the operator's output, times √weights."""
        root = np.sqrt(self._all_weights(), dtype=self._real).ravel()
        if self.is_output_real or (self.operator or self).dtype.kind != "c":
            return root * random_signs(root.size, self._real, seed)
        signs = random_signs(2 * root.size, self._real, seed).view(np.result_type(self._real, 1j))
        return root * signs * (math.sqrt(0.5) if self.dtype.kind == "c" else 1)

    def pulled_back(self, y: NDArray) -> NDArray:
        is_real = self.dtype.kind != "c"
        y = y.real if self.is_output_real else y
        x = y if self.operator is None else backward(self.operator, y, is_real)
        return np.ascontiguousarray(x.real if is_real else x, self.dtype)

    def times(self, x: NDArray) -> NDArray:
        if self._loops is not None:
            self._loops.diverge(x, self._ones, 1.0, result := np.empty_like(x), add=False)
            return result
        y = x if self.operator is None else forward(self.operator, x)
        return self.pulled_back(self.weighted(y))

    def weighted(self, y: NDArray) -> NDArray:
        if self.weights is None:
            return y
        weights = self._all_weights()
        return (weights * y.reshape(weights.shape)).ravel().astype(y.dtype, copy=False)

    def forget_probes(self) -> None:
        """Each is as large as the model."""
        vars(self).pop("_probes", None)
        for _, gram in vars(self).get("blocks", {}).values():
            gram.forget_probes()

    @cached_property
    def _loops(self) -> Loops | None:
        stencil: Any = self.operator
        is_plain = self.is_stencil and self.weights is None
        return stencil.loops(np.ones(1, self._real), coupled=False) if is_plain else None

    @cached_property
    def _ones(self) -> NDArray:
        return np.ones(self.dims, self._real)

    @cached_property
    def _probes(self) -> list[NDArray]:
        return [self.pulled_back(self.draw(seed)) for seed in range(_PROBES)]

    def _mean_square(self, transform: Callable[[NDArray], NDArray]) -> NDArray:
        """Neighbours are averaged too, as far as chance explains their differences."""
        from scipy.ndimage import gaussian_filter

        squares = (np.abs(transform(probe.reshape(self.dims))) ** 2 for probe in self._probes)
        first, second = next(squares), next(squares)
        if np.abs(first - second).max() <= 1e-4 * first.max():  # It is diagonal in this basis.
            return first
        mean = sum(squares, first + second) / _PROBES
        return gaussian_filter(mean, 1.0, truncate=2).clip(mean / _SCATTER[0], mean * _SCATTER[1])

    def _of_stencil(self, cycles: list[NDArray]) -> NDArray:
        stencil: Any = self.operator
        weights = self._all_weights()[:1] if self.weights is None else self.weights
        mean = weights.mean(axis=(0, *(axis + 1 for axis in self.axes)), keepdims=True)[0]
        frequencies = np.ix_(*((2 * np.pi * f).astype(self._real) for f in cycles))
        return mean * stencil.gram_spectrum(list(frequencies)).astype(self._real)

    @property
    def _real(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    def _all_weights(self) -> NDArray:
        shape = self.dims if self.operator is None else tuple(self.operator.dimsd)
        weights = np.ones((), self._real) if self.weights is None else self.weights
        whole = weights.size == math.prod(shape)
        return weights.reshape(shape) if whole else np.broadcast_to(weights, shape)
