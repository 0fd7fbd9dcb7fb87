"""Whether a FITS file holds all that it claims, and as it was written (FITS Standard 4.0).

astropy follows a negative size round in circles, and reads a part whole to check its sums.
"""

import io
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from invgd import _checks as check
from invgd.io.formats import plain

BLOCK = 2880
SUM_CARDS = ("CHECKSUM", "DATASUM")
_LONGEST_HEADER = 10_000  # In blocks of 36 cards.
_LAST_BLOCK = re.compile(rb"(?:.{80})*?END(?![A-Z0-9_-])", re.DOTALL)
_COUNTS, _MOST_AXES = re.compile("Z?NAXIS|TFIELDS"), 999
_SIZES = re.compile(r"Z?NAXIS\d*|TFIELDS|[PG]COUNT|THEAP|ZTILE\d+")
_MODULUS = 2**32 - 1  # That of ones' complement sums.


class Extent(NamedTuple):
    """A part's header as stored, and the offsets of its start, its data and its padding's end."""

    header: Any
    start: int
    data: int
    stop: int


def extents(path: Path) -> list[Extent]:
    """Raises unless every part is there, but for the last padding."""
    found: list[Extent] = []
    with plain.opened(path) as stream:
        size = stream.seek(0, io.SEEK_END)
        while (start := found[-1].stop if found else 0) < size:
            stream.seek(start)
            if found and not b"XTENSION".startswith(stream.read(8)):
                break
            stream.seek(start)
            header = _header(stream)
            data, length = stream.tell(), _data_length(header)
            if size < data + length:
                raise ValueError(f"it has {size:,} bytes, and its data end at {data + length:,}")
            found.append(Extent(header, start, data, data + length + -length % BLOCK))
    return found


def warn_of_loss(path: Path, parts: list[Extent]) -> None:
    """Of the signs that whole parts are missing at its end."""
    with plain.opened(path) as stream:
        size, end = stream.seek(0, io.SEEK_END), parts[-1].stop
    promised = parts[0].header.get("NEXTEND")
    # Some cameras' programs leave out the padding after their one image.
    if size not in (end, parts[0].data + _data_length(parts[0].header)):
        sign = f"it has {size:,} bytes, and its last part ends at {end:,}"
    elif isinstance(promised, int) and promised >= len(parts):
        sign = f"it has {len(parts) - 1} of the {promised} extensions that NEXTEND states"
    else:
        return
    check.warn(f"{path.name} may be truncated or damaged, and may have lost extensions: {sign}")


def sums_hold(path: Path, part: Extent) -> bool:
    """The data's 32-bit words sum to DATASUM and, with the header's, to −0 (section 4.4.2.7)."""
    checksum, datasum = (str(part.header.get(key, "")).strip() for key in SUM_CARDS)
    if not (checksum or datasum):
        return True
    with plain.opened(path) as stream:
        of_header, of_data = _sum(stream, part.start, part.data), _sum(stream, part.data, part.stop)
    if datasum.isdecimal() and (of_data - int(datasum)) % _MODULUS:
        return False
    return not checksum or (of_header + of_data) % _MODULUS == 0


def _header(stream: Any) -> Any:
    blocks: list[bytes] = []
    while len(block := stream.read(BLOCK)) == BLOCK and len(blocks) < _LONGEST_HEADER:
        blocks.append(block)
        if _LAST_BLOCK.match(block):
            return fits.Header.fromstring(b"".join(blocks))
    raise ValueError("its last header is not whole")


def _data_length(header: Any) -> int:
    """|BITPIX|/8 · GCOUNT · (PCOUNT + NAXIS1 · … · NAXISm) bytes (section 4.4.1)."""
    for card in header.cards:
        card.verify("silentfix+ignore")
        if _SIZES.fullmatch(card.keyword):
            most = _MOST_AXES if _COUNTS.fullmatch(card.keyword) else math.inf
            if not (isinstance(card.value, int) and 0 <= card.value <= most):
                raise ValueError(f"{card.keyword} cannot be {card.value!r}")
    sides = [header[f"NAXIS{number + 1}"] for number in range(header["NAXIS"])]
    if not sides:
        return 0
    values = math.prod(sides[1:] if header.get("GROUPS") else sides) + header.get("PCOUNT", 0)
    return abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * values


def _sum(stream: Any, start: int, stop: int) -> int:
    stream.seek(start)
    total, step = 0, 1000 * BLOCK
    for at in range(start, stop, step):
        words = stream.read(min(step, stop - at))
        total += int(np.frombuffer(words + bytes(-len(words) % 4), ">u4").sum(dtype=np.uint64))
    return total
