"""TIFF, with ImageJ and OME stacks."""

from invgd.io.formats.tiff.reader import read
from invgd.io.formats.tiff.writer import write

__all__ = ["read", "write"]
