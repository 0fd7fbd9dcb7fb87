"""FITS: one image of a file, whose header and other parts are kept."""

from invgd.io.formats.fits.reader import open_windowed, read
from invgd.io.formats.fits.writer import write

__all__ = ["open_windowed", "read", "write"]
