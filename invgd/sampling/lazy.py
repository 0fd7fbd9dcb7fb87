"""Reading parts of an image that may be a Dask array. Dask itself is optional."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Decoding a chunk of this size again is quicker than having Dask share it.
_SMALL_CHUNK = 1 << 19


def is_lazy(image: Any) -> bool:
    """Whether `image` is a Dask array, without importing Dask."""
    return isinstance(image, getattr(sys.modules.get("dask.array"), "Array", ()))


def gathered(array: Any, windows: Sequence[tuple[slice, ...]]) -> NDArray:
    """Small windows of one shape, stacked."""
    storage = storage_of(array) if is_lazy(array) else array
    if is_lazy(array) and (storage is None or math.prod(storage.chunks) > _SMALL_CHUNK):
        import dask

        return np.stack(dask.compute(*(array[window] for window in windows)))
    return np.stack([storage[window] for window in windows])


def storage_of(array: Any) -> Any:
    """The array on disk, if `array` is no more than that and any thread may read from it."""
    # Dask does not document this key. Without it, the pixels are read through the graph.
    key = f"original-{array.name}"
    source = getattr(array.dask, "layers", {}).get(key, {}).get(key)
    is_zarr = isinstance(source, getattr(sys.modules.get("zarr"), "Array", ()))
    return source if is_zarr or getattr(source, "reads_any_window", False) else None
