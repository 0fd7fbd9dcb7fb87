"""The types of the flags' values."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import TypeVar

from invgd.jobs import notation

T = TypeVar("T")


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"expected a number, got {text!r}")
    return value


def non_negative(text: str) -> float:
    if (value := number(text)) < 0:
        raise ArgumentTypeError(f"must not be negative, got {text}")
    return value


def count(text: str) -> int:
    """A positive whole number, which may be written as `2e9`."""
    if (value := number(text)) < 1 or not value.is_integer():
        raise ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(value)


def _as_flag(parse: Callable[[str], T]) -> Callable[[str], T]:
    def parsed(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise ArgumentTypeError(str(error)) from None

    return parsed


size, axes = _as_flag(notation.size), _as_flag(notation.axes)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number of at least 0, got {text!r}")
    return int(text)


def bounds(text: str) -> tuple[float | None, ...]:
    ends = tuple(number(end) if end.strip() else None for end in text.split(","))
    if len(ends) != 2:
        raise ArgumentTypeError(f"expected LOW,HIGH, such as 0,255 or 0, alone, got {text!r}")
    return ends


def word_or(kind: Callable[[str], T], *words: str) -> Callable[[str], T | str]:
    def parse(text: str) -> T | str:
        try:
            return text if text in words else kind(text)
        except ArgumentTypeError as error:
            raise ArgumentTypeError(f"{error} (or use {' or '.join(words)})") from None

    return parse


def spacing(text: str) -> tuple[float, ...]:
    sizes = tuple(map(number, text.split(",")))
    if min(sizes) <= 0:
        raise ArgumentTypeError(f"every size must be positive, got {text}")
    return sizes
