"""Directions whose products with the user's operator are known, and so cost nothing to reuse."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm

_ALLOWANCE = 1 << 25  # Bytes. A larger problem keeps the fewest directions.
_FEWEST, _USUAL, _MOST = 8, 32, 128
_LOW_RANK = 600  # Below this effective rank, the directions can come to hold most of the operator.
_LAST_MOVES = 4  # They carry the momentum of conjugate gradients across a restart.
_RENEWED = 12  # Each costs a product with the new Jacobian.
_BLOCK = 1 << 14

#: From a direction d, its image Ad, the weighted image WAd, and Dᴴ·D·d for each further term.
Products = Callable[[NDArray], tuple[NDArray, NDArray, Sequence[NDArray]]]


class Subspace:
    """Orthonormal directions V, their images AV, and VᴴHV for each term H of a quadratic.

    Minimising over it is conjugate gradients with recycling (Parks et al., 2006). It stays valid
    when the right-hand side or the terms' factors change, so it serves every β.
    """

    def __init__(
        self, x: NDArray, image: NDArray, terms: int, products: Products, rank: float
    ) -> None:
        sizes = as_real(x).size, as_real(image).size
        room = _ALLOWANCE // (8 * sum(sizes))
        is_low = min(rank, x.size) < _LOW_RANK and room >= 2 * _FEWEST
        capacity = max(min(room, _MOST if is_low else _USUAL), _FEWEST)
        dtype: Any = np.dtype(float) if is_low else x.real.dtype
        self._directions, self._images = (np.empty((capacity, size), dtype) for size in sizes)
        self._grams = np.zeros((terms, capacity, capacity))
        self._products, self._dtypes = products, (x.dtype, image.dtype)
        self._moves: list[NDArray] = []
        self._rounding = float(np.finfo(dtype).eps)
        self.count = 0

    def extend(self, direction: NDArray, factors: NDArray) -> None:
        """`factors` are those of the terms."""
        if self.count == len(self._directions):
            self._restart(factors, self.count // 2)
        known, new = self._directions[: self.count], self._directions[self.count]
        new[:] = as_real(direction)
        length = first = norm(new)
        for _ in range(2):  # Twice is enough, and needed only after cancellation.
            new -= (known @ new) @ known
            length, before = norm(new), length
            if length > 0.1 * before:
                break
        if length > 10 * np.finfo(direction.dtype).eps * first:
            new /= length
            self._take_in()

    def minimum(self, gradient: NDArray, factors: NDArray) -> tuple[NDArray, NDArray]:
        """The move to the minimum of the quadratic that has this gradient, and its image."""
        count = self.count
        hessian = np.tensordot(factors, self._grams[:, :count, :count], 1)
        slopes = self._directions[:count] @ self._stored(gradient)
        coefficients = -self._solved(hessian, slopes)
        self._moves = [*self._moves[1 - _LAST_MOVES :], coefficients]
        move, image = (self._stored(coefficients) @ each[:count] for each in self._arrays)
        return _as(move, self._dtypes[0]), _as(image, self._dtypes[1])

    def unexplained(self, weighted: NDArray, weights: NDArray | None) -> NDArray:
        """What is left of W·y once y has been projected off the images that a restart keeps."""
        count = min(self.count, len(self._images) // 2)
        images = self._images[:count]
        shares = self._solved(self._grams[0, :count, :count], images @ self._stored(weighted))
        explained = _as(self._stored(shares) @ images, self._dtypes[1])
        return weighted - (explained if weights is None else weights * explained)

    def renew(self, factors: NDArray) -> None:
        """The operator has changed: apply it afresh to the directions that matter most."""
        if self.count > (kept := min(len(self._directions) // 2, _RENEWED)):
            self._restart(factors, kept)
        count, self.count = self.count, 0
        for _ in range(count):
            self._take_in()

    def replace_term(self, number: int, times: Callable[[NDArray], NDArray]) -> None:
        """By one whose matrix `times` applies."""
        known = self._directions[: self.count]
        for row, direction in zip(self._grams[number], known, strict=False):
            row[: self.count] = known @ self._stored(times(_as(direction, self._dtypes[0])))

    @property
    def _arrays(self) -> tuple[NDArray, NDArray]:
        return self._directions, self._images

    def _take_in(self) -> None:
        last = self.count
        self.count += 1
        image, weighted, others = self._products(_as(self._directions[last], self._dtypes[0]))
        self._images[last] = as_real(image)
        rows = [self._images[: self.count] @ self._stored(weighted)]
        rows += [self._directions[: self.count] @ self._stored(each) for each in others]
        self._grams[:, last, : self.count] = self._grams[:, : self.count, last] = rows

    def _restart(self, factors: NDArray, kept: int) -> None:
        """Keep the last moves, and the Ritz vectors along which the data weigh most."""
        count = self.count
        grams = self._grams[:, :count, :count]
        whitening = self._whitening(np.tensordot(factors, grams, 1))
        ritz = whitening @ np.linalg.eigh(whitening.T @ grams[0] @ whitening)[1][:, ::-1]
        moves = [np.pad(move, (0, count - move.size)) for move in self._moves]
        basis = np.linalg.qr(np.column_stack([*moves, ritz])[:, :kept])[0]
        self.count, self._moves = basis.shape[1], []
        # The mixing loses a small curvature to rounding, and a negative one would send x away.
        lost = 10 * np.finfo(float).eps * np.trace(grams, axis1=1, axis2=2)[:, None, None]
        self._grams[:, : self.count, : self.count] = basis.T @ grams @ basis + lost * np.eye(
            self.count
        )
        for array in self._arrays:
            mixing = basis.T.astype(array.dtype)
            for start in range(0, array.shape[1], _BLOCK):  # In place, a block at a time.
                block = array[:count, start : start + _BLOCK]
                block[: self.count] = mixing @ block

    def _solved(self, matrix: NDArray, target: NDArray) -> NDArray:
        whitening = self._whitening(matrix)
        return whitening @ (target @ whitening)

    def _whitening(self, matrix: NDArray) -> NDArray:
        """S with SᵀMS = I, for M made as definite as its rounding needs."""
        lift = self._rounding * matrix.diagonal() + (matrix.diagonal() <= 0)
        while len(matrix) and np.isfinite(lift).all():
            factor, failed = scipy.linalg.lapack.dpotrf(matrix + np.diag(lift := 10 * lift))
            if not failed:
                return scipy.linalg.lapack.dtrtri(factor)[0]
        return np.full_like(matrix, np.nan)

    def _stored(self, v: NDArray) -> NDArray:
        return as_real(v).astype(self._directions.dtype, copy=False)


def _as(reals: NDArray, dtype: np.dtype) -> NDArray:
    return reals.astype(np.finfo(dtype).dtype, copy=False).view(dtype)
