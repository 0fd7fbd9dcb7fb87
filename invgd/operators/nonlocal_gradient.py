"""Differences between pixels whose surroundings look alike."""

import math

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike, NDArray

from invgd import _checks as check
from invgd._kernels import graph, patches
from invgd._kernels.loops import Loops
from invgd.operators.base import Differences

# Default sides of the patch and of the search window, by the number of spatial axes.
PATCH = {1: 11, 2: 7, 3: 3}
WINDOW = {1: 61, 2: 11, 3: 7}
_SPECTRUM_SAMPLE = 20_000


class NonlocalGradient(Differences):
    """Weighted differences from each pixel to its most similar neighbours in `guide`.

    Entry k at pixel i is √a·(x[j] − x[i]), where j is the k-th best match of the patch round i
    inside a window. The affinity a is 1 / (1 + d²/sigma²) / neighbours, where d is the root mean
    square difference of the two patches. `dimsd` is `(neighbours, *dims)`.

    Args:
        guide: The image to compare patches in, with one to three spatial axes. A roughly
            restored image finds better matches than a noisy one.
        sigma: The patch difference that halves the affinity; by default twice the median one.
        neighbours: Matches kept for each pixel.
        patch: Odd side of the patches: 11, 7 or 3 by default, in one, two or three dimensions.
        window: Odd side of the search window: 61, 11 or 7 by default.
        channel_axis: An axis of channels, which are compared together and share their matches.
        dtype: The type declared to PyLops. The output keeps the precision of the input.
    """

    def __init__(
        self,
        guide: ArrayLike,
        *,
        sigma: float | None = None,
        neighbours: int = 6,
        patch: int | None = None,
        window: int | None = None,
        channel_axis: int | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        image = check.finite_array("guide", guide)
        count = check.integer("neighbours", neighbours)
        super().__init__(image.shape, (count, *image.shape), dtype)
        if channel_axis is not None:
            channel_axis = check.axis("channel_axis", channel_axis, image.ndim)
        self.channel_axis = channel_axis
        others = [axis for axis in range(image.ndim) if axis != channel_axis]
        self.axes = tuple([axis for axis in others if image.shape[axis] > 1] or others[-1:])
        if len(self.axes) not in PATCH:
            raise ValueError(f"guide must have 1 to 3 spatial axes, got shape {image.shape}")
        self._grid = (1,) * (3 - len(self.axes)) + tuple(image.shape[a] for a in self.axes)
        patch_radii = self._radii("patch", PATCH[len(self.axes)] if patch is None else patch)
        self._search = self._radii("window", WINDOW[len(self.axes)] if window is None else window)

        # Patches are compared in float32, so bring any offset and scale near zero and one.
        low, spread = float(image.min()), float(image.max()) - float(image.min()) or 1.0
        unit = ((self._by_channel(image).astype(np.float64) - low) / spread).astype(np.float32)
        self._index, squared = patches.nearest(
            unit.reshape(-1, *self._grid), count, patch_radii, self._search
        )
        if sigma is None:
            found = squared[np.isfinite(squared) & (squared > 0)]
            halving = 4 * float(np.median(found)) if found.size else 1.0
        else:
            halving = max((check.positive("sigma", sigma) / spread) ** 2, 1e-30)
        squared += halving
        self._affinity = np.divide(halving / count, squared, out=squared)

    def _radii(self, name: str, side: int) -> tuple[int, ...]:
        if check.integer(name, side) % 2 == 0:
            raise ValueError(f"{name} must be odd, got {side}")
        return tuple(min(side // 2, length - 1) for length in self._grid)

    def _by_channel(self, x: NDArray) -> NDArray:
        """An image as (channel, pixel)."""
        x = x[None] if self.channel_axis is None else np.moveaxis(x, self.channel_axis, 0)
        return x.reshape(len(x), -1)

    def _as_image(self, channels: NDArray) -> NDArray:
        if self.channel_axis is None:
            return channels.reshape(self.dims)
        stack = channels.reshape(-1, *np.delete(self.dims, self.channel_axis))
        return np.moveaxis(stack, 0, self.channel_axis)

    def _links(self, dtype: DTypeLike) -> zip:
        """For each k, every pixel's k-th match and the square root of its affinity."""
        return zip(self._index.T, (np.sqrt(a, dtype=dtype) for a in self._affinity.T), strict=True)

    def _forward(self, x: NDArray) -> NDArray:
        channels, links = self._by_channel(x), self._links(x.real.dtype)
        return np.stack([self._as_image(root * (channels[:, j] - channels)) for j, root in links])

    def _backward(self, y: NDArray) -> NDArray:
        x = np.zeros_like(self._by_channel(y[0]))
        for differences, (match, root) in zip(y, self._links(y.real.dtype), strict=True):
            for channel, flux in zip(x, root * self._by_channel(differences), strict=True):
                channel -= flux
                np.add.at(channel, match, flux)
        return self._as_image(x)

    def _edges(self, weights: NDArray) -> scipy.sparse.csr_array:
        """The directed graph on all entries of an image, with weights·affinity on its edges."""
        entries = self._by_channel(np.arange(self.shape[1], dtype=np.int32).reshape(self.dims))
        strengths = np.stack([self._by_channel(w) for w in weights], axis=-1) * self._affinity
        rows = np.repeat(entries, self._index.shape[1])
        columns = entries[:, self._index].ravel()
        size = self.shape[1]
        return scipy.sparse.coo_array((strengths.ravel(), (rows, columns)), shape=(size, size))

    def gram(self, weights: NDArray) -> scipy.sparse.csr_array:
        edges = self._edges(weights).astype(np.float64).tocsr()
        edges += edges.T
        return (scipy.sparse.diags_array(edges.sum(axis=1)) - edges).tocsr()

    def gram_diagonal(self, weights: NDArray) -> NDArray:
        edges = self._edges(weights)
        return (edges.sum(axis=0) + edges.sum(axis=1)).reshape(self.dims)

    def gram_spectrum(self, frequencies: list[NDArray]) -> NDArray:
        # A random walk along the links damps long waves as a Laplacian does, and short ones evenly.
        pixels = np.arange(0, len(self._index), max(1, len(self._index) // _SPECTRUM_SAMPLE))
        affinity = self._affinity[pixels]
        degree = 2 * float(affinity.sum()) / len(pixels)
        grid = self._grid[-len(self.axes) :]
        starts = np.unravel_index(pixels, grid)
        ends = np.reshape(
            np.unravel_index(self._index[pixels].ravel(), grid), (-1, *affinity.shape)
        )
        laplacian = sum(
            float((affinity * (end - start[:, None]) ** 2).sum() / len(pixels))
            * frequencies[axis] ** 2
            for axis, start, end in zip(self.axes, starts, ends, strict=True)
        )
        return degree * -np.expm1(-np.asarray(laplacian) / (degree or 1))

    def loops(self, gains: NDArray, coupled: bool) -> Loops | None:
        if self.channel_axis != (0 if coupled else None):
            return None
        depth, height, width = self._grid
        reach = self._search[0] * height + self._search[1] + 1
        tables = self._index, self._affinity, gains
        cost = math.ceil(self._index.shape[1] / 2)
        return Loops(
            graph, (len(gains), depth * height, width), depth * height, tables, cost, reach
        )
