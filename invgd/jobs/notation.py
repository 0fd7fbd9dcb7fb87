"""The options' values as people write them. It imports nothing slow, for `--help` needs it."""

import math
import re
from collections.abc import Callable
from typing import Any


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"expected a number, got {text!r}")
    return value


def non_negative(text: str) -> float:
    if (value := number(text)) < 0:
        raise ValueError(f"must not be negative, got {text}")
    return value


def count(text: str) -> int:
    """A positive whole number, which may be written as `2e9`."""
    if (value := number(text)) < 1 or not value.is_integer():
        raise ValueError(f"expected a whole number of at least 1, got {text!r}")
    return int(value)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"expected a whole number of at least 0, got {text!r}")
    return int(text)


def size(text: str) -> int:
    """Bytes, from a number with a unit. As for memory everywhere, a K is 1024."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?|\.\d+) ?([KMGT])(I?B)?", text.upper())
    if not match or not 0 < float(match[1]) < 1e12:
        raise ValueError(f"expected a size such as 500M or 8G, got {text!r}")
    return math.ceil(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2])))


def axes(text: str) -> str:
    letters = text.upper()
    is_unique = len(set(letters)) == len(letters)
    if not (re.fullmatch("[TZYXCS]+", letters) and is_unique and set(letters) & set("ZYX")):
        raise ValueError(f"expected distinct letters of TZYXCS, such as TYX, got {text!r}")
    return letters


def bounds(text: str) -> tuple[float | None, ...]:
    ends = tuple(number(end) if end.strip() else None for end in text.split(","))
    if len(ends) != 2:
        raise ValueError(f"expected LOW,HIGH, such as 0,255 or 0, alone, got {text!r}")
    return ends


def spacing(text: str) -> tuple[float, ...]:
    sizes = tuple(map(number, text.split(",")))
    if min(sizes) <= 0:
        raise ValueError(f"every size must be positive, got {text}")
    return sizes


def _word_or(kind: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return (None if text == "none" else text) if text in words else kind(text)
        except ValueError as error:
            raise ValueError(f"{error} (or use {' or '.join(words)})") from None

    return parse


#: What reads each option that is not itself a text.
PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("blind", "workers", "max_pixels", "max_psf_pixels"), count),
    "sigma": non_negative,
    "beta": _word_or(non_negative, "auto", "discrepancy"),
    "saturation": _word_or(number, "auto", "none"),
    "bounds": _word_or(bounds, "auto", "none"),
    "spacing": spacing,
    "memory": size,
    "axes": axes,
    "channel_axis": int,
    "seed": seed,
}
