"""Writing FITS, with the header and the other parts of the file that the pixels came from."""

from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io.arrangement import arranged
from invgd.io.formats import plain
from invgd.io.formats.fits import axes
from invgd.io.formats.fits.integrity import BLOCK, SUM_CARDS
from invgd.io.formats.fits.parts import quietly
from invgd.io.image import Image
from invgd.io.scaling import Scaling

# They describe the old numbers.
_OUTDATED = ("BSCALE", "BZERO", "BLANK", *SUM_CARDS)


def write(stream: BinaryIO, image: Image) -> None:
    native = image._metadata.native
    if (header := native.get("header")) is None:
        image, header = arranged(image, "ZYX", required=""), fits.Header()
        axes.describe(header, image)
    else:
        header = axes.with_types(header, image)
    before, after = native.get("before", b""), native.get("after", b"")
    with quietly():
        hdu = _hdu(image.pixels, header, image._metadata.scaling, is_first=not before)
        if not before and (after or header.get("EXTEND")):
            hdu.header.set("EXTEND", True, after=f"NAXIS{image.pixels.ndim}")
        # An extension is written only after a first header, which is then skipped.
        hdus = fits.HDUList([fits.PrimaryHDU(), hdu] if before else [hdu])
        has_sums = any(key in header for key in SUM_CARDS)
        hdus.writeto(encoded := BytesIO(), output_verify="silentfix+ignore", checksum=has_sums)
    for part in (before, encoded.getbuffer()[BLOCK if before else 0 :], after):
        stream.write(part)
    if others := native.get("others"):
        listing = ", ".join(f"[{label}]" for label in others)
        check.warn(f"the file's other images are copied as they are: {listing}")


def _hdu(values: NDArray, old: Any, scaling: Scaling | None, *, is_first: bool) -> Any:
    header = old.copy()
    for key in _OUTDATED:
        header.remove(key, ignore_missing=True, remove_all=True)
    for key, extreme in (("DATAMIN", np.min), ("DATAMAX", np.max)):
        if key in header and (known := values[np.isfinite(values)]).size:
            header[key] = float(extreme(known))
    numbers = None if scaling is None else scaling.numbers(values)
    # A copy, since astropy swaps the bytes in place as it writes.
    data = np.array(plain.widened(values), order="C") if numbers is None else numbers
    hdu = (fits.PrimaryHDU if is_first else fits.ImageHDU)(data, header)
    if scaling is not None and numbers is not None:
        for key in ("BSCALE", "BZERO", "BLANK"):
            if key in old:
                hdu.header[key] = old[key], old.comments[key]
    return hdu
