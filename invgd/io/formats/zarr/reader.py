"""Reading a Zarr array, or the full-size level of an OME-Zarr image."""

import errno
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io.calibration import Calibration
from invgd.io.formats import UnsupportedError
from invgd.io.formats.zarr import ome
from invgd.io.image import Image, Metadata, calibrated, guess_axes, spatial_axes
from invgd.io.limits import Limit
from invgd.io.windowed import Window, Windowed

#: In the attribute `invgd`, where they are known.
CALIBRATION_KEYS = ("sizes", "unit", "channels", "interval")


def read(path: Path, limit: Limit) -> Image:
    image = open_windowed(path, limit)
    pixels: Any = image.pixels
    limit.check(pixels.chunks)
    return replace(image, pixels=pixels[()])


def open_windowed(path: Path, limit: Limit) -> Image:
    node = zarr.open(path, mode="r")
    attributes: dict[str, Any] = dict(node.attrs)
    ours = attributes.pop("invgd", {})
    native: dict[str, Any] = {"attributes": attributes, "zarr_format": node.metadata.zarr_format}
    array = array_in(node)
    if array.dtype.kind not in "biuf":
        raise UnsupportedError(f"it holds {array.dtype} values; expected real numbers")
    limit.check(array.shape)
    limit.check_chunks(_chunk_count(array), array.size, path / array.path)
    native["dimension_names"] = getattr(array.metadata, "dimension_names", None)
    if isinstance(node, zarr.Group):
        native |= {"level": array.path, "attributes": _without_the_rest(node, attributes)}
        described = _by_pyramid(attributes, array.path, array.ndim)
    else:
        described = _by_pyramid(_attributes_above(path), path.name, array.ndim)
    names = native["dimension_names"] or attributes.get("_ARRAY_DIMENSIONS")
    axes, calibration = described or (_letters(names, array.shape), Calibration())
    if len(ours.get("axes", "")) == array.ndim:
        axes, calibration = ours["axes"], _with_ours(calibration, ours)
    pixels = Windowed(partial(_read, path, array), array.shape, array.dtype, array.chunks)
    return calibrated(pixels, axes, Metadata(calibration=calibration, native=native))


def array_in(node: zarr.Array | zarr.Group) -> Any:
    """The array itself, or the full-size level of an OME-Zarr image."""
    if isinstance(node, zarr.Array):
        return node
    if pyramid := ome.pyramid_in(dict(node.attrs)):
        return node[pyramid["datasets"][0]["path"]]
    inside = min(node.keys(), default="NAME")
    raise UnsupportedError(f"it is a Zarr group; name an array in it, by adding /{inside}")


def _chunk_count(array: zarr.Array) -> int:
    """A shard has an index of all its chunks, even of those beyond the array's end."""
    lengths = zip(array.shape, array.shards or array.chunks, array.chunks, strict=True)
    return math.prod(-(-length // shard) * (shard // chunk) for length, shard, chunk in lengths)


def _without_the_rest(group: zarr.Group, attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pyramid, as they are for its full-size level alone."""
    pyramid: Any = ome.pyramid_in(attributes)
    level, *smaller = pyramid["datasets"]
    if smaller:
        check.warn("only the full-size level of this pyramid is read")
    if "labels" in group:
        check.warn("the labels of this OME-Zarr image are not read")
    return ome.with_one_level(attributes, level)


def _attributes_above(path: Path) -> dict[str, Any]:
    """Those of the group that an array lies in, which may be a level of its pyramid."""
    try:
        return dict(zarr.open_group(path.parent, mode="r").attrs)
    except (OSError, TypeError, ValueError):
        return {}


def _by_pyramid(attributes: dict[str, Any], name: str, ndim: int) -> tuple[str, Calibration] | None:
    """The axes and calibration of the level with that name, if there is one."""
    pyramid = ome.pyramid_in(attributes) or {"datasets": []}
    for level in pyramid["datasets"]:
        if level["path"].strip("/") == name and len(axes := ome.axes_in(pyramid)) == ndim:
            return ome.letters(axes), ome.calibration_in(attributes, level)
    return None


def _with_ours(stated: Calibration, ours: dict[str, Any]) -> Calibration:
    """OME's sizes come first: format version 1 noted them with no regard to their units."""
    if stated.spacing(ours["axes"]):
        return stated
    sizes = dict(zip(spatial_axes(ours["axes"]), ours.get("spacing") or (), strict=False))
    noted = {key: ours[key] for key in CALIBRATION_KEYS if key in ours}
    noted |= {"sizes": noted.get("sizes", {}) | sizes, "channels": tuple(noted.get("channels", ()))}
    return replace(stated, **{key: value for key, value in noted.items() if value})


def _letters(names: Sequence[str | None] | None, shape: tuple[int, ...]) -> str:
    known = {"time": "t", "channel": "c"}
    letters = [known.get(name, name).upper() for name in map(str, names or ())]
    is_usable = len(set(letters)) == len(shape) and set(letters) <= set("TCZYXS")
    return "".join(letters) if is_usable and set(letters) & set("ZYX") else guess_axes(shape)


def _read(path: Path, array: zarr.Array, window: Window) -> NDArray:
    if not path.is_dir():  # Zarr would take every chunk for an empty one.
        raise FileNotFoundError(errno.ENOENT, "this machine has no such folder", str(path))
    try:
        return np.asarray(array[window])
    except (RuntimeError, ValueError) as error:
        raise UnsupportedError(f"the Zarr store is truncated or damaged ({error})") from error
