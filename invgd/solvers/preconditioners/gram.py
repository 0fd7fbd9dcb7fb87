"""Diagonal and circulant approximations of Aᴴ diag(w) A, which never densify A.

Where an operator does not offer its own, both come from one estimator: for random signs u, the
vector Aᴴ(√w·u) has that matrix as its covariance, so its mean square is the diagonal, and the mean
square of its Fourier transform is the spectrum of the nearest circulant. One probe is exact for a
matrix that is diagonal in that basis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import NDArray

from invgd._kernels import fft
from invgd._kernels.vectors import as_real, random_signs
from invgd.operators.base import Differences, backward, factors, forward, matrix_of
from invgd.operators.blur import Blur, transfer_function
from invgd.operators.mixing import ChannelRotation

_PROBES = 8


@dataclass(frozen=True)
class Gram:
    """Aᴴ diag(weights) A on models of shape `dims`. `None` is the identity, or weights of one."""

    operator: pylops.LinearOperator | None
    weights: NDArray | None
    dims: tuple[int, ...]
    dtype: np.dtype
    is_output_real: bool = False  # Whatever type the operator declares.

    def diagonal(self) -> NDArray:
        """The flat diagonal."""
        operator, weights = self.operator, self._all_weights()
        if operator is None:
            return weights.astype(self._real).ravel()
        if isinstance(operator, Differences):
            return operator.gram_diagonal(weights).ravel()
        if isinstance(operator, Blur):
            squared = Blur(operator.dims, operator.psf**2, boundary=operator.boundary)
            return np.maximum(squared.rmatvec(weights.astype(self._real).ravel()), 0)
        if (matrix := matrix_of(operator)) is not None:
            entries = (
                scipy.sparse.csr_array(matrix)
                if scipy.sparse.issparse(matrix)
                else np.asarray(matrix)
            )
            return np.asarray(weights.ravel() @ abs(entries) ** 2, self._real)
        return self._probed(lambda x: x, _evened).ravel()

    def spectrum(self, axes: tuple[int, ...]) -> NDArray:
        """The spectrum along `axes`, which broadcasts to that of a model."""
        operator = self.operator
        if operator is None:
            return self.mean_weight()
        if isinstance(operator, Differences) and operator.dims == self.dims:
            weights = self._all_weights()[:1] if self.weights is None else self.weights
            mean = weights.mean(axis=(0, *(axis + 1 for axis in axes)), keepdims=True)[0]
            return mean * operator.gram_spectrum(self._frequencies(axes)).astype(self._real)
        if (blur := self.blur()) is not None and self.dtype.kind != "c":
            transfer = transfer_function(blur.psf, self.dims, axes, self._real)
            return self.mean_weight() * (transfer.real**2 + transfer.imag**2)
        return self._probed(lambda x: fft.spectrum_of(x, axes)) / math.prod(
            self.dims[a] for a in axes
        )

    def matrix(self) -> scipy.sparse.csr_array:
        """The sparse matrix if the operator is local and offers it, else the diagonal."""
        if isinstance(self.operator, Differences):
            return self.operator.gram(self._all_weights())
        held: Any = None if self.operator is None else matrix_of(self.operator)
        if scipy.sparse.issparse(held) and held.nnz <= 8 * held.shape[0]:
            held = scipy.sparse.csr_array(held)
            weights = scipy.sparse.diags_array(self._all_weights().ravel().astype(float))
            return (held.conj().T @ weights @ held).real.tocsr()
        return scipy.sparse.diags_array(self.diagonal().astype(float), format="csr")

    def effective_rank(self) -> float:
        """(Σλ)² / Σλ² over its eigenvalues: about how many of them matter."""
        signs = [random_signs(math.prod(self.dims), self.dtype, seed) for seed in range(2)]
        images = np.array([self._times(u) for u in signs], np.result_type(self.dtype, float))
        squares = float(np.sum(np.abs(images) ** 2))
        return float(np.sum(images.real * np.real(signs))) ** 2 / 2 / (squares or math.inf)

    def leading_factor(self, rank: int, shape: Callable[[NDArray], NDArray]) -> NDArray:
        """Rows Z for which ZᴴZ is Nyström's approximation, from draws that `shape` smooths."""
        size, dtype = math.prod(self.dims), np.result_type(self.dtype, float)
        draws = np.random.default_rng(0).normal(size=(rank, size * (1 + (dtype.kind == "c"))))
        tests = np.linalg.qr(np.transpose([as_real(shape(row.view(dtype))) for row in draws]))[0]
        tests = np.ascontiguousarray(tests.T)
        images = np.array([as_real(self._times(row.view(dtype)).astype(dtype)) for row in tests])
        values, vectors = np.linalg.eigh(tests @ images.T)
        is_seen = values > 100 * np.finfo(self.dtype).eps * values[-1]
        return ((vectors[:, is_seen] / np.sqrt(values[is_seen])).T @ images).view(dtype)

    def _times(self, x: NDArray) -> NDArray:
        output = self._all_weights().ravel() * forward(self.operator, x)
        return backward(self.operator, output, real=self.dtype.kind != "c")

    def blur(self) -> Blur | None:
        """The operator, if but for a change of colour basis it is a blur."""
        if self.operator is None:
            return None
        *outer, last = factors(self.operator)
        plain = all(isinstance(factor, ChannelRotation) for factor in outer)
        return last if plain and isinstance(last, Blur) and last.dims == self.dims else None

    @property
    def _real(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    def _all_weights(self) -> NDArray:
        shape = self.dims if self.operator is None else tuple(self.operator.dimsd)
        weights = np.ones((), self._real) if self.weights is None else self.weights
        whole = weights.size == math.prod(shape)
        return weights.reshape(shape) if whole else np.broadcast_to(weights, shape)

    def mean_weight(self) -> Any:
        return self._real.type(1 if self.weights is None else self.weights.mean())

    def _frequencies(self, axes: tuple[int, ...]) -> list[NDArray]:
        halved = axes[-1] if self.dtype.kind != "c" else None
        cycles = [
            np.fft.rfftfreq(side) if axis == halved else np.fft.fftfreq(side)
            for axis, side in enumerate(self.dims)
        ]
        return list(np.ix_(*((2 * np.pi * f).astype(self._real) for f in cycles)))

    def _probed(
        self,
        transform: Callable[[NDArray], NDArray],
        calm: Callable[[NDArray], NDArray] = np.asarray,
    ) -> NDArray:
        operator: Any = self.operator
        root = np.sqrt(self._all_weights(), dtype=self._real).ravel()
        real = self.dtype.kind != "c"
        random = np.random.default_rng(0)

        def probe() -> NDArray:
            signs = 2 * random.integers(0, 2, (2, root.size), np.int8) - 1
            u = root * signs[0]
            if operator.dtype.kind == "c" and not self.is_output_real:
                u = (u + 1j * root * signs[1]) * (1 if real else math.sqrt(0.5))
            pulled = backward(operator, u, real).astype(self.dtype, copy=False)
            return np.abs(transform(pulled.reshape(self.dims))) ** 2

        first, second = probe(), probe()
        if np.abs(first - second).max() <= 1e-4 * first.max():
            return first
        return calm(sum((probe() for _ in range(_PROBES - 2)), first + second) / _PROBES)


def _evened(diagonal: NDArray) -> NDArray:
    """Even, if it varies no more than a few probes would make it: noise only does harm."""
    mean = diagonal.mean()
    return np.full_like(diagonal, mean) if diagonal.var() < 4 / _PROBES * mean**2 else diagonal
