"""Image, array and PSF files.

`read` gives the pixels and remembers how the file held them; `write(..., like=image)` puts new
pixels back the same way. Values keep their units, and are rounded and clipped only on writing.
"""

from invgd.io.files import read, write
from invgd.io.image import Image
from invgd.io.kernels import read_psf

__all__ = ["Image", "read", "read_psf", "write"]
