"""Zarr: an array, or the full-size level of an OME-Zarr image."""

import copy
import errno
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec

from invgd import _checks as check
from invgd.io import atomic
from invgd.io.formats import UnsupportedError
from invgd.io.image import Image, Metadata, guess_axes, spatial_axes
from invgd.io.limits import Limit
from invgd.io.windowed import Window, Windowed

#: Of the attribute `invgd` and of the record of an unfinished run. Later ones may only add keys.
VERSION = 2

_CHUNK_SIDES = {1: 1 << 20, 2: 1024, 3: 128}


def read(path: Path, limit: Limit) -> Image:
    image = open_windowed(path)
    pixels: Any = image.pixels
    limit.check(pixels.shape)
    limit.check(pixels.chunks)
    return replace(image, pixels=pixels[()])


def open_windowed(path: Path) -> Image:
    node = zarr.open(path, mode="r")
    attributes: dict[str, Any] = dict(node.attrs)
    ours = attributes.pop("invgd", {})
    native: dict[str, Any] = {"attributes": attributes, "zarr_format": node.metadata.zarr_format}
    if isinstance(node, zarr.Array):
        array, sizes = node, None
        names = getattr(node.metadata, "dimension_names", None)
        names = names or attributes.get("_ARRAY_DIMENSIONS")
    else:
        array, names, sizes = _full_size_level(node, attributes)
        native["level"] = array.path
    native["dimension_names"] = getattr(array.metadata, "dimension_names", None)
    if array.dtype.kind not in "biuf":
        raise UnsupportedError(f"it holds {array.dtype} values; expected real numbers")
    axes = ours.get("axes", "")
    if len(axes) != array.ndim:
        axes, ours = _letters(names, array.shape), {}
    spacing = ours.get("spacing") or (sizes and [sizes[axes.index(a)] for a in spatial_axes(axes)])
    pixels: Any = Windowed(partial(_read, path, array), array.shape, array.dtype, array.chunks)
    return Image(pixels, axes, tuple(spacing) if spacing else None, None, Metadata(native=native))


def write(path: Path, image: Image, *, overwrite: bool) -> None:
    side = _CHUNK_SIDES.get(len(spatial_axes(image.axes)), 1)
    lengths = zip(image.axes, image.pixels.shape, strict=True)
    chunks = [min(n, side) if a in "ZYXS" else 1 for a, n in lengths]
    require_writable(path, overwrite=overwrite)
    with atomic.scratch_folder(path) as folder:
        with atomic.writing(path):
            create(folder / "store", image, image.pixels.dtype, chunks)[...] = image.pixels
        publish(folder / "store", path, overwrite=overwrite)


def create(path: Path, like: Image, dtype: np.dtype, chunks: Sequence[int]) -> zarr.Array:
    """An empty store with the metadata of `like`, in which every chunk written is a file."""
    native = like._metadata.native
    ours = {"version": VERSION, "axes": like.axes, "spacing": like.spacing}
    attributes = native.get("attributes", {}) | {"invgd": ours}
    options: dict[str, Any] = {"zarr_format": native.get("zarr_format", 3)}
    if level := native.get("level"):
        zarr.create_group(path, attributes=attributes, **options)
    if options["zarr_format"] == 3:
        # The checksum tells a resumed run of a chunk that a power cut has left half written.
        packing = BloscCodec(cname="lz4", shuffle="shuffle", typesize=dtype.itemsize)
        options["compressors"] = packing, Crc32cCodec()
        options["dimension_names"] = native.get("dimension_names") or list(like.axes.lower())
    else:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    zarr.create_array(
        path,
        name=level,
        shape=like.pixels.shape,
        dtype=dtype,
        chunks=tuple(chunks),
        attributes=None if level else attributes,
        **options,
    )
    return reopen(path)


def reopen(path: Path) -> zarr.Array:
    """The array of a store that `create` made, for writing."""
    node = zarr.open(path, mode="r+")
    array = node if isinstance(node, zarr.Array) else _full_size_level(node, dict(node.attrs))[0]
    return array.with_config({"write_empty_chunks": True})


def annotation(path: Path) -> dict[str, Any]:
    """What we have noted in a store's attributes."""
    attributes: dict[str, Any] = dict(zarr.open(path, mode="r").attrs)
    return attributes.get("invgd", {})


def annotate(path: Path, notes: dict[str, Any]) -> None:
    zarr.open(path, mode="r+").attrs["invgd"] = annotation(path) | notes


def publish(draft: Path, path: Path, *, overwrite: bool) -> None:
    require_writable(path, overwrite=overwrite)
    for leftover in list(draft.rglob("*.partial")):  # Of a writer that was killed.
        leftover.unlink()
    atomic.publish_folder(draft, path)


def require_writable(path: Path, *, overwrite: bool) -> None:
    with atomic.writing(path):
        if not path.absolute().parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "its folder does not exist")
        if path.exists() and not _is_one_image(path):
            raise OSError(
                errno.EEXIST, "it exists and may hold more than an image; remove it first"
            )
        if path.exists() and not overwrite:
            raise FileExistsError(errno.EEXIST, atomic.EXISTS)
    with atomic.scratch_folder(path):
        pass


def _is_one_image(path: Path) -> bool:
    """Replacing a folder deletes all that is in it, so only an array or our own output will do."""
    try:
        node = zarr.open(path, mode="r")
    except (OSError, TypeError, ValueError):
        return False
    return isinstance(node, zarr.Array) or ("invgd" in node.attrs and len(node) == 1)


def _full_size_level(group: zarr.Group, attributes: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The array, its axes' names and its voxel size. `attributes` forget the other levels."""
    if "ome" in attributes:
        attributes["ome"] = copy.deepcopy(attributes["ome"])
    holder = attributes.get("ome", attributes)
    if not holder.get("multiscales"):
        inside = next(iter(group.keys()), "NAME")
        raise UnsupportedError(f"it is a Zarr group; name an array in it, by adding /{inside}")
    pyramid = holder["multiscales"][0]
    level, *smaller = pyramid["datasets"]
    if smaller:
        check.warn("only the full-size level of this pyramid is read")
    holder["multiscales"] = [pyramid | {"datasets": [level]}]
    names = [a["name"] if isinstance(a, dict) else a for a in pyramid.get("axes", "tczyx")]
    scales = [t["scale"] for t in level.get("coordinateTransformations", []) if "scale" in t]
    return group[level["path"]], names, scales[0] if scales else None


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
