"""Tomography with parallel rays."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from invgd import _checks as check
from invgd._kernels.rays import Rays
from invgd.operators.base import Operator


class Radon(Operator):
    """Sums along parallel rays, by Joseph's method (1982), with its exact adjoint.

    A ray takes one linearly interpolated value from each row or column that it crosses. Pixels
    and rays are one unit apart, and turn about pixel `side // 2`. The output is `(views, rays)`:
    the transpose of scikit-image's `radon`.

    Args:
        dims: The shape of a slice. Further axes in front hold a stack, and stay in front.
        degrees: The angle of each view.
        circle: As in scikit-image: the rays cover the inscribed circle, or else the diagonal.
        centre: The place of the axis on the detector, in pixels; by default `rays // 2`.
        rays: The detector's width, in pixels, in place of the one that `circle` gives.
        dtype: The type declared to PyLops. The output keeps the precision of the input.

    >>> Radon((2, 2), [0]) @ np.array([[1.0, 2], [3, 4]])
    array([[4., 6.]])
    """

    def __init__(
        self,
        dims: tuple[int, ...],
        degrees: ArrayLike,
        *,
        circle: bool = True,
        centre: float | None = None,
        rays: int | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        dims = check.shape("dims", dims)
        if len(dims) < 2:
            raise ValueError(f"dims must be the shape of a slice or of a stack of them, got {dims}")
        self.degrees = check.finite_array("degrees", np.atleast_1d(degrees)).astype(float)
        if self.degrees.ndim > 1:
            raise ValueError(f"degrees must be a list of angles, got shape {self.degrees.shape}")
        count = min(dims[-2:]) if circle else math.ceil(math.sqrt(2) * max(dims[-2:]))
        # With `circle`, scikit-image turns an oblong slice about the centre of its middle square.
        pivot = [(n - count + 1) // 2 + count // 2 if circle else n // 2 for n in dims[-2:]]
        count = count if rays is None else check.integer("rays", rays)
        self.centre = count // 2 if centre is None else check.real("centre", centre)
        super().__init__(dims, (*dims[:-2], self.degrees.size, count), dtype)
        self._rays = Rays(np.radians(self.degrees), dims[-2:], pivot, count, self.centre)

    def _forward(self, x: NDArray) -> NDArray:
        if np.iscomplexobj(x):
            return self._forward(x.real) + 1j * self._forward(x.imag)
        return np.stack([self._rays.project(each) for each in x.reshape(-1, *self.dims[-2:])])

    def _backward(self, y: NDArray) -> NDArray:
        if np.iscomplexobj(y):
            return self._backward(y.real) + 1j * self._backward(y.imag)
        return np.stack([self._rays.spread(each) for each in y.reshape(-1, *self.dimsd[-2:])])
