"""What a FITS header says of its axes. It numbers them from the last of the array."""

import math
import re
from typing import Any

from astropy.io import fits

from invgd.io.calibration import Calibration, Stated
from invgd.io.image import Image, calibration_of
from invgd.io.units import converted, quantity_of, symbol_of

# Axes that are not space, by the start of their CTYPE.
_KINDS = {
    "C": "FREQ|ENER|WAVN|WAVE|AWAV|VRAD|VOPT|ZOPT|VELO|FELO|BETA|LAMBDA|CHANNEL",
    "T": "TIME|UTC|TAI|TT|TDB|MJD",
    "P": "STOKES",
    "S": "RGB",
}
_TYPES = {"C": "CHANNEL", "T": "TIME", "P": "STOKES", "S": "RGB", "Z": "Z"}
_CELESTIAL = re.compile("RA--|DEC-|.L(ON|AT)|..L[NT]")
# The cards of the linear transformation. The last digit is the axis of the pixels.
_SCALE_CARD = re.compile(r"CDELT[1-9]|(CD|PC)(0?[1-9]_0?|00[1-9]00)[1-9]")
_UNITS = {"Å": "Angstrom", "in": "inch"}


def letters(header: Any, shape: tuple[int, ...]) -> str:
    found, space = [], ["Z", "Y", "X"]
    for number, side in enumerate(reversed(shape), 1):
        letter = _letter(header, number)
        if len(shape) == number == side == 3 and not _type(header, number):
            letter = "S"  # As colour cameras' programs save a picture.
        if letter is None or letter in found or len(shape) <= 2:
            is_space = space and (side > 1 or len(space) > 1)
            letter = space.pop() if is_space else "Q"
        found.append(letter)
    return "".join(reversed(found))


def calibration(header: Any, axes: str) -> Calibration:
    numbers = {letter: number for number, letter in enumerate(reversed(axes), 1)}
    steps = _steps(header, len(axes))
    stated: dict[str, Stated] = {}
    for letter in (letter for letter in "TZYX" if numbers.get(letter) in steps):
        number = numbers[letter]
        step, unit = steps[number], _unit(header, number)
        if letter != "T" and _is_space(header, number) != _is_space(header, numbers.get("X", 1)):
            unit = f"the unit of axis {number}"  # A wavelength is no distance along a slit.
        elif not unit and _type(header, number) not in ("", "X", "Y", "Z"):
            # A type such as LINEAR may be any quantity. Only equal steps suggest the same one.
            unit = f"steps of {step:.6g}"
        stated[letter] = step, unit
    return Calibration.of(stated)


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
                header[f"CUNIT{number}"] = _UNITS.get(unit, unit).replace("µ", "u")


def with_types(header: Any, image: Image) -> Any:
    """A copy, with a type for each axis that has none and would be guessed wrongly."""
    header, guessed = header.copy(), letters(header, image.pixels.shape)
    for number, (letter, guess) in enumerate(zip(image.axes[::-1], guessed[::-1], strict=True), 1):
        if letter != guess and letter in _TYPES and not _type(header, number):
            header[f"CTYPE{number}"] = _TYPES[letter]
    return header


def _type(header: Any, number: int) -> str:
    return str(header.get(f"CTYPE{number}") or "").strip().upper()


def _letter(header: Any, number: int) -> str | None:
    kind = _type(header, number)
    return next((letter for letter, starts in _KINDS.items() if re.match(starts, kind)), None)


def _is_space(header: Any, number: int) -> bool:
    return _letter(header, number) is None and header.get("DISPAXIS") != number


def _unit(header: Any, number: int) -> Any:
    return header.get(f"CUNIT{number}") or (
        "deg" if _CELESTIAL.match(_type(header, number)) else None
    )


def _steps(header: Any, count: int) -> dict[int, float]:
    """How far one pixel goes in world coordinates, along each axis for which the header says."""
    scales = {
        key: header[key]
        for key in filter(_SCALE_CARD.fullmatch, header)
        if isinstance(header[key], int | float)
    }
    if not scales:
        return {}
    from astropy.wcs import WCS  # Slow to import.

    try:
        # Given no types, wcslib keeps the header's units, and no projection can fail.
        matrix = WCS(fits.Header({"NAXIS": count, **scales})).pixel_scale_matrix
    except ValueError:  # The matrix is singular.
        return {}
    numbers = range(1, len(matrix) + 1)
    kinds = {n: (_letter(header, n), quantity_of(_unit(header, n))) for n in numbers}
    units = {n: symbol_of(_unit(header, n)) for n in numbers}
    # Axes of one kind, such as the two of the sky, turn into each other.
    return {
        column: math.hypot(
            *(
                converted(matrix[row - 1, column - 1], units[row], units[column])
                for row in numbers
                if kinds[row] == kinds[column]
            )
        )
        for column in {int(key[-1]) for key in scales}
    }
