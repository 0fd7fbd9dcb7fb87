"""What a FITS header says of its axes. It numbers them from the last of the array."""

import math
import re
from typing import Any

from invgd.io.calibration import Calibration
from invgd.io.image import Image, calibration_of
from invgd.io.units import symbol_of

# Axes that are not space, by the start of their CTYPE.
_KINDS = {
    "C": "FREQ|ENER|WAVN|WAVE|AWAV|VRAD|VOPT|ZOPT|VELO|FELO|BETA|LAMBDA|CHANNEL",
    "T": "TIME|UTC|TAI|TT|TDB|MJD",
    "P": "STOKES",
    "S": "RGB",
}
_TYPES = {"C": "CHANNEL", "T": "TIME", "P": "STOKES", "S": "RGB", "Z": "Z"}
_CELESTIAL = re.compile("RA--|DEC-|.L(ON|AT)|..L[NT]")
_UNITS = {"Å": "Angstrom", "µm": "um", "in": "inch"}


def letters(header: Any, shape: tuple[int, ...]) -> str:
    found, space = [], ["Z", "Y", "X"]
    for number, side in enumerate(reversed(shape), 1):
        kind = _kind(header, number)
        letter = next((a for a, starts in _KINDS.items() if re.match(starts, kind)), None)
        if letter is None and len(shape) == number == side == 3 and not kind:
            letter = "S"  # As colour cameras' programs save a picture.
        if letter is None or letter in found or len(shape) <= 2:
            is_space = space and (side > 1 or len(space) > 1)
            letter = space.pop() if is_space else "Q"
        found.append(letter)
    return "".join(reversed(found))


def calibration(header: Any, axes: str) -> Calibration:
    steps = {
        letter: (_step(header, number, len(axes)), _unit(header, number))
        for number, letter in enumerate(reversed(axes), 1)
        if letter in "TZYX"
    }
    # An axis in units of its own, or in none, is not comparable with those of the sky.
    x_unit = symbol_of(steps.get("X", (0, None))[1])
    return Calibration.of(
        {
            a: step
            for a, step in steps.items()
            if a == "T" or bool(symbol_of(step[1])) == bool(x_unit)
        }
    )


def describe(header: Any, image: Image) -> None:
    """Enter the axes and the voxel size of an image from another format."""
    stated = calibration_of(image)
    steps = {letter: (size, stated.unit) for letter, size in stated.sizes.items()}
    steps |= {"T": (stated.interval, "s")} if stated.interval else {}
    for number, letter in enumerate(reversed(image.axes), 1):
        if letter in _TYPES:
            header[f"CTYPE{number}"] = _TYPES[letter]
        if letter in steps:
            header[f"CDELT{number}"], unit = steps[letter]
            if unit:
                header[f"CUNIT{number}"] = _UNITS.get(unit, unit)


def _kind(header: Any, number: int) -> str:
    return str(header.get(f"CTYPE{number}") or "").strip().upper()


def _unit(header: Any, number: int) -> Any:
    return header.get(f"CUNIT{number}") or (
        "deg" if _CELESTIAL.match(_kind(header, number)) else None
    )


def _step(header: Any, number: int, count: int) -> float | None:
    """How far one pixel along this axis goes in world coordinates, if the header says."""
    # The two axes of the sky turn into each other. Any other stands alone.
    rows = range(1, min(count, 2) + 1) if number <= 2 else [number]
    try:
        if any(f"CD{row}_{number}" in header for row in rows):
            return math.hypot(*(header.get(f"CD{row}_{number}", 0) for row in rows))
        if not any(key in header for key in (f"CDELT{number}", f"PC{number}_{number}")):
            return None
        return math.hypot(
            *(
                header.get(f"CDELT{row}", 1) * header.get(f"PC{row}_{number}", row == number)
                for row in rows
            )
        )
    except TypeError:  # Text in place of a number.
        return None
