"""Sizes and axes as people write them. It imports nothing slow, for `--help` needs it."""

import math
import re


def size(text: str) -> int:
    """Bytes, from a number with a unit. As for memory everywhere, a K is 1024."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([KMGT])(I?B)?", text.upper())
    if not match or not 0 < float(match[1]) < 1e12:
        raise ValueError(f"expected a size such as 500M or 8G, got {text!r}")
    return math.ceil(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2])))


def axes(text: str) -> str:
    letters = text.upper()
    is_unique = len(set(letters)) == len(letters)
    if not (re.fullmatch("[TZYXCS]+", letters) and is_unique and set(letters) & set("ZYX")):
        raise ValueError(f"expected distinct letters of TZYXCS, such as TYX, got {text!r}")
    return letters
