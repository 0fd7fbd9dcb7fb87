"""Making a Zarr store, and giving it its name once it is whole."""

import errno
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from invgd.io import atomic
from invgd.io.formats.zarr import ome
from invgd.io.formats.zarr.reader import CALIBRATION_KEYS, array_in
from invgd.io.image import Image, calibration_of, spatial_axes
from invgd.io.windowed import Windowed, as_dask

#: Of the attribute `invgd` and of the record of an unfinished run. Later ones may only add keys.
VERSION = 2

_CHUNK_SIDES = {1: 1 << 20, 2: 1024, 3: 128}


def as_ome(image: Image) -> Image:
    """The image as an OME-Zarr group with one level, unless it is one already."""
    native = image._metadata.native
    if native.get("level") and ome.is_complete(native["attributes"]):
        return image
    if isinstance(image.pixels, Windowed):
        image = replace(image, pixels=as_dask(image.pixels))
    image, zarr_format = ome.in_order(image), native.get("zarr_format", 3)
    outdated = ("ome", "multiscales", "omero", "_ARRAY_DIMENSIONS")
    attributes = {k: v for k, v in native.get("attributes", {}).items() if k not in outdated}
    attributes |= ome.new_attributes(image, zarr_format)
    native = {"attributes": attributes, "zarr_format": zarr_format, "level": ome.LEVEL}
    return replace(image, _metadata=replace(image._metadata, native=native))


def write(path: Path, image: Image, *, overwrite: bool) -> None:
    side = _CHUNK_SIDES.get(len(spatial_axes(image.axes)), 1)
    lengths = zip(image.axes, image.pixels.shape, strict=True)
    chunks = [min(n, side) if a in "ZYXS" else 1 for a, n in lengths]
    require_writable(path, overwrite=overwrite)
    with atomic.scratch_folder(path) as folder:
        with atomic.writing(path):
            create(folder / "store", image, image.pixels.dtype, chunks)[...] = image.pixels
        publish(folder / "store", path, overwrite=overwrite)


def create(
    path: Path, like: Image, dtype: np.dtype, chunks: Sequence[int], fill: float = 0
) -> zarr.Array:
    """An empty store with the metadata of `like`, in which every chunk written is a file."""
    native, calibration = like._metadata.native, calibration_of(like)
    ours: dict[str, Any] = {"version": VERSION, "axes": like.axes, "spacing": like.spacing}
    known = asdict(calibration)
    ours |= {key: known[key] for key in CALIBRATION_KEYS if known[key]}
    attributes = native.get("attributes", {}) | {"invgd": ours}
    options: dict[str, Any] = {"zarr_format": native.get("zarr_format", 3)}
    if level := native.get("level"):
        zarr.create_group(path, attributes=attributes, **options)
    if options["zarr_format"] == 3:
        # The checksum tells a resumed run of a chunk that a power cut has left half written.
        packing = BloscCodec(cname="lz4", shuffle="shuffle", typesize=dtype.itemsize)
        options["compressors"] = packing, Crc32cCodec()
        options["dimension_names"] = _dimension_names(like)
    else:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    zarr.create_array(
        path,
        name=level,
        shape=like.pixels.shape,
        dtype=dtype,
        chunks=tuple(chunks),
        fill_value=fill,
        attributes=None if level else attributes,
        **options,
    )
    return reopen(path)


def reopen(path: Path) -> zarr.Array:
    """The array of a store that `create` made, for writing."""
    return array_in(zarr.open(path, mode="r+")).with_config({"write_empty_chunks": True})


def was_created(path: Path) -> bool:
    """Whether `create` got to its end there. A full disk can stop it at any file."""
    try:
        node = zarr.open(path, mode="r")
        # In version 2, the attributes are a file of their own.
        return array_in(node).metadata.zarr_format > 2 or "invgd" in node.attrs
    except (FileNotFoundError, KeyError, ValueError):
        return False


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


def _dimension_names(like: Image) -> list[str]:
    native = like._metadata.native
    pyramid = native.get("level") and ome.pyramid_in(native["attributes"])
    names = [axis["name"] for axis in ome.axes_in(pyramid)] if pyramid else []
    if len(names) == like.pixels.ndim:
        return names
    return native.get("dimension_names") or list(like.axes.lower())
