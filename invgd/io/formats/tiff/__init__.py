"""TIFF, with ImageJ and OME stacks."""

from invgd.io.formats.tiff.reader import open_windowed, read
from invgd.io.formats.tiff.writer import write

__all__ = ["open_windowed", "read", "write"]
