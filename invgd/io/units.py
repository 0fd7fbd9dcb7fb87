"""Units of length, angle and time, under the spellings that files use."""

import math
import re
import unicodedata
from typing import NamedTuple


class Unit(NamedTuple):
    name: str  # As OME-Zarr has it.
    kind: str
    size: float  # In metres, degrees or seconds.


_PREFIXES = {
    **{"y": ("yocto", -24), "z": ("zepto", -21), "a": ("atto", -18), "f": ("femto", -15)},
    **{"p": ("pico", -12), "n": ("nano", -9), "µ": ("micro", -6), "m": ("milli", -3)},
    **{"c": ("centi", -2), "d": ("deci", -1), "": ("", 0), "h": ("hecto", 2), "k": ("kilo", 3)},
    **{"M": ("mega", 6), "G": ("giga", 9), "T": ("tera", 12), "P": ("peta", 15)},
    **{"E": ("exa", 18), "Z": ("zetta", 21), "Y": ("yotta", 24)},
}
#: By the symbol that OME-XML or, for an angle, FITS has for each.
UNITS = {
    prefix + symbol: Unit(word + name, kind, 10.0**power)
    for symbol, name, kind in (("m", "meter", "length"), ("s", "second", "time"))
    for prefix, (word, power) in _PREFIXES.items()
} | {
    "Å": Unit("angstrom", "length", 1e-10),
    "in": Unit("inch", "length", 0.0254),
    "ft": Unit("foot", "length", 0.3048),
    "yd": Unit("yard", "length", 0.9144),
    "mi": Unit("mile", "length", 1609.344),
    "pc": Unit("parsec", "length", 3.0856775814913674e16),
    "µas": Unit("microarcsecond", "angle", 1 / 3.6e9),
    "mas": Unit("milliarcsecond", "angle", 1 / 3.6e6),
    "arcsec": Unit("arcsecond", "angle", 1 / 3600),
    "arcmin": Unit("arcminute", "angle", 1 / 60),
    "deg": Unit("degree", "angle", 1.0),
    "rad": Unit("radian", "angle", 180 / math.pi),
    "min": Unit("minute", "time", 60.0),
    "h": Unit("hour", "time", 3600.0),
    "d": Unit("day", "time", 86400.0),
}
_OTHER_SPELLINGS = {
    **{"Å": "å ångström ångstrom", "µm": "um micron", "in": "inches", "ft": "feet"},
    **{"µas": "uas", "µs": "us usec", "ms": "msec", "s": "sec", "h": "hr hrs"},
}
_SYMBOLS = {
    unicodedata.normalize("NFKC", spelling): symbol
    for symbol, unit in UNITS.items()
    for spelling in (symbol, unit.name, *_OTHER_SPELLINGS.get(symbol, "").split())
}


def symbol_of(spelling: object) -> str | None:
    """The key in `UNITS`; `None` for anything else, such as `pixel`.

    Case tells Mm from mm, so it is ignored only where the spelling is no unit as it stands.
    """
    # ImageJ escapes what is not ASCII. Unicode has two of µ, and two of Å.
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(spelling))
    text = unicodedata.normalize("NFKC", text).strip()
    word = text.lower().replace("metre", "meter")
    singular = word.removesuffix("s") if len(word) > 3 else word
    return _SYMBOLS.get(text) or _SYMBOLS.get(word) or _SYMBOLS.get(singular)


def kind_of(symbol: str | None) -> str | None:
    return symbol and UNITS[symbol].kind


def quantity_of(spelling: object) -> str:
    """What two units must share to be compared: their kind or, if unknown to us, their spelling."""
    return kind_of(symbol_of(spelling)) or str(spelling or "").strip().lower()


def converted(value: float, symbol: str | None, to: str | None) -> float:
    """Without the stray last digit that the division would leave. No unit means no change."""
    if not symbol or not to or symbol == to:
        return value
    return float(f"{value * UNITS[symbol].size / UNITS[to].size:.14g}")
