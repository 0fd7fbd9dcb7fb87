"""TIFF, with ImageJ and OME stacks."""

from invgd.io.formats.tiff.ome import as_ome, ome_objection
from invgd.io.formats.tiff.reader import open_windowed, read
from invgd.io.formats.tiff.writer import write

__all__ = ["as_ome", "ome_objection", "open_windowed", "read", "write"]
