"""Zarr: an array, or an OME-Zarr image."""

from invgd.io.formats.zarr.ome import ome_objection
from invgd.io.formats.zarr.reader import open_windowed, read
from invgd.io.formats.zarr.writer import as_ome, require_writable, write

__all__ = ["as_ome", "ome_objection", "open_windowed", "read", "require_writable", "write"]
