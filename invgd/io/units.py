"""Units of length, angle and time, under the spellings that files use."""

from typing import NamedTuple


class Unit(NamedTuple):
    name: str  # As OME-Zarr has it.
    kind: str
    size: float  # In micrometres, degrees or seconds.
    spellings: str = ""


#: By the symbol that OME-XML has for each.
UNITS = {
    "pm": Unit("picometer", "length", 1e-6),
    "Å": Unit("angstrom", "length", 1e-4, "ångström"),
    "nm": Unit("nanometer", "length", 1e-3),
    "µm": Unit("micrometer", "length", 1.0, r"um micron \u00b5m"),
    "mm": Unit("millimeter", "length", 1e3),
    "cm": Unit("centimeter", "length", 1e4),
    "dm": Unit("decimeter", "length", 1e5),
    "m": Unit("meter", "length", 1e6),
    "km": Unit("kilometer", "length", 1e9),
    "in": Unit("inch", "length", 25400.0, "inches"),
    "ft": Unit("foot", "length", 304800.0),
    "mas": Unit("milliarcsecond", "angle", 1 / 3.6e6),
    "arcsec": Unit("arcsecond", "angle", 1 / 3600),
    "arcmin": Unit("arcminute", "angle", 1 / 60),
    "deg": Unit("degree", "angle", 1.0),
    "ns": Unit("nanosecond", "time", 1e-9),
    "µs": Unit("microsecond", "time", 1e-6, "us usec"),
    "ms": Unit("millisecond", "time", 1e-3, "msec"),
    "s": Unit("second", "time", 1.0, "sec"),
    "min": Unit("minute", "time", 60.0),
    "h": Unit("hour", "time", 3600.0, "hr"),
    "d": Unit("day", "time", 86400.0),
}
_SYMBOLS = {
    spelling.casefold(): symbol
    for symbol, unit in UNITS.items()
    for spelling in (symbol, unit.name, *unit.spellings.split())
}


def symbol_of(spelling: object) -> str | None:
    """The key in `UNITS`; `None` for anything else, such as `pixel`."""
    text = str(spelling).strip().casefold().replace("metre", "meter")
    return _SYMBOLS.get(text) or _SYMBOLS.get(text.removesuffix("s"))


def kind_of(symbol: str | None) -> str | None:
    return symbol and UNITS[symbol].kind


def converted(value: float, symbol: str, to: str) -> float:
    """Without the stray last digit that the division would leave."""
    return value if symbol == to else float(f"{value * UNITS[symbol].size / UNITS[to].size:.14g}")
