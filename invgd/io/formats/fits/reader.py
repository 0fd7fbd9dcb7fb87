"""Reading the image in a FITS file."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io.formats import plain
from invgd.io.formats.fits import axes, integrity, parts
from invgd.io.image import Image, Metadata, calibrated
from invgd.io.limits import Limit
from invgd.io.scaling import Scaling
from invgd.io.windowed import Windowed, mapped

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def read(path: Path, limit: Limit, part: str | None) -> Image:
    with parts.opened(path) as (hdus, places):
        return plain.loaded(_open(path, hdus, places, parts.chosen(hdus, part, path), limit))


def open_windowed(path: Path, limit: Limit, part: str | None) -> Image | None:
    if plain.is_gzipped(path):
        return None
    with parts.opened(path) as (hdus, places):
        hdu = parts.chosen(hdus, part, path)
        return None if isinstance(hdu, fits.CompImageHDU) else _open(path, hdus, places, hdu, limit)


def _open(path: Path, hdus: Any, places: list[integrity.Extent], hdu: Any, limit: Limit) -> Image:
    limit.check(hdu.shape)
    header = hdu.header.copy()
    for card in header.cards:
        card.verify("silentfix+ignore")
    number = hdus.index(hdu)
    before, after = parts.surroundings(path, places, number, limit)
    integrity.warn_of_loss(path, places)
    failed = [hdus[n] for n, place in enumerate(places) if not integrity.sums_hold(path, place)]
    if failed:
        listing = ", ".join(f"[{parts.label(hdus, each)}]" for each in failed)
        check.warn(f"{path.name} is damaged, or was edited: the checksum of {listing} fails")
    for key in integrity.SUM_CARDS:
        if hdu in failed:  # A new sum would hide the damage.
            header.remove(key, ignore_missing=True, remove_all=True)
        elif key in places[number].header:  # Compressed tiles have it only in their table's header.
            header.setdefault(key, "")
    if isinstance(hdu, fits.CompImageHDU):
        stored = Windowed(hdu.data.__getitem__, hdu.shape, hdu.data.dtype)
    else:
        dtype = np.dtype(_TYPES[header["BITPIX"]])
        stored = plain.numbers_in(path, hdu.fileinfo()["datLoc"], hdu.shape, dtype)
    pixels, scaling = _physical(stored, header)
    if header.get("BAYERPAT") and len(hdu.shape) == 2:
        check.warn("it is a colour camera's mosaic, whose colours will be mixed; debayer it first")

    letters = axes.letters(header, hdu.shape)
    others = [parts.label(hdus, other) for other in parts.images_in(hdus) if other is not hdu]
    metadata = Metadata(
        colour="rgb" if "S" in letters and "CTYPE3" in header and hdu.shape[0] == 3 else None,
        calibration=axes.calibration(header, letters),
        scaling=scaling,
        nan_is_missing=True,
        untranslatable="the FITS header",
        native={"header": header, "before": before, "after": after, "others": others},
    )
    return calibrated(pixels, letters, metadata)


def _physical(stored: Windowed, header: Any) -> tuple[Windowed, Scaling | None]:
    scale, offset, dtype = header.get("BSCALE") or 1, header.get("BZERO") or 0, stored.dtype
    blank = header.get("BLANK")
    blank = blank if isinstance(blank, int) and dtype.kind != "f" and _holds(dtype, blank) else None
    if scale == 1 and blank is None:
        if offset == 0:
            return stored, None
        if dtype.kind != "f" and offset == (-128 if dtype.kind == "u" else -np.iinfo(dtype).min):
            return mapped(stored, _with_other_sign), None
    scaling = Scaling(dtype, scale, offset, blank)
    return mapped(stored, scaling.values), scaling


def _holds(dtype: np.dtype, number: int) -> bool:
    return np.iinfo(dtype).min <= number <= np.iinfo(dtype).max


def _with_other_sign(numbers: NDArray) -> NDArray:
    """FITS has no unsigned integers and no signed bytes, and stores them half their range away."""
    size = numbers.dtype.itemsize
    flipped = numbers.view(f"u{size}") ^ (1 << 8 * size - 1)
    return flipped.view(np.int8) if size == 1 else flipped
