"""A PSF written as `name:arguments`, such as `motion:15,30`."""

import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.io.limits import PsfLimit


@dataclass(frozen=True)
class Family:
    parameters: tuple[str, ...]
    required: int
    example: str
    #: The kernel's size for these arguments, without making it.
    shape: Callable[..., tuple[float, ...]]
    #: How far its light spreads, if the arguments tell.
    widths: Callable[..., tuple[float, ...]] = lambda *_: ()


def _motion_shape(length: float, angle: float = 0) -> tuple[float, ...]:
    phi = math.radians(angle)
    return tuple(round(max(length, 0) * abs(c), 0) + 1 for c in (math.sin(phi), math.cos(phi)))


def _disk_shape(radius: float) -> tuple[float, ...]:
    return (2 * max(radius, 0) + 1,) * 2


def _microscope_shape(*arguments: Any) -> tuple[float, ...]:
    from invgd.operators.microscope import default_shape

    return default_shape(*arguments[:4])


def _gaussian_shape(size: Any, sigma: Any) -> tuple[float, ...]:
    return tuple(size) if np.iterable(size) else (size,) * max(np.size(sigma), 2)


def _gaussian_widths(size: Any, sigma: Any) -> tuple[float, ...]:
    full_width = math.sqrt(2 * math.pi) * float(np.min(sigma))
    return tuple(min(side, max(full_width, 1)) for side in _gaussian_shape(size, sigma))


_OPTICS = ("na", "wavelength", "index", "voxel")
FAMILIES = {
    "motion": Family(("length", "angle"), 1, "15,30", _motion_shape, _motion_shape),
    "disk": Family(("radius",), 1, "5", _disk_shape, _disk_shape),
    "gaussian": Family(("size", "sigma"), 2, "15,2", _gaussian_shape, _gaussian_widths),
    "log": Family(("size", "sigma"), 2, "5,0.5", _gaussian_shape, _gaussian_widths),
    "laplacian": Family(("alpha",), 0, "0.2", lambda *_: (3, 3)),
    "unsharp": Family(("alpha",), 0, "0.2", lambda *_: (3, 3)),
    "widefield": Family(_OPTICS, 4, "1.4,520,1.515,200x65x65", _microscope_shape),
    "confocal": Family((*_OPTICS, "pinhole"), 4, "1.4,520,1.515,200x65x65", _microscope_shape),
}


def is_spec(text: str) -> bool:
    """Whether text that names no file was meant as a spec, mistyped or not."""
    if text.strip().lower() in FAMILIES:
        return True
    return re.fullmatch(r"\s*[A-Za-z]{2,}\s*[:(=,\s][^/\\]*(?<!\.[A-Za-z]{3})", text) is not None


def from_spec(spec: str, limit: PsfLimit) -> NDArray:
    name, _, rest = (part.strip() for part in spec.lower().partition(":"))
    if name not in FAMILIES:
        raise ValueError(_unknown(name))
    family, words = FAMILIES[name], rest.split(",") if rest else []
    if not family.required <= len(words) <= len(family.parameters):
        form = ",".join(family.parameters).upper()
        raise ValueError(f"expected {name}:{form}, as in {name}:{family.example}")
    arguments = [_argument(*pair) for pair in zip(family.parameters, words, strict=False)]
    limit.check(family.shape(*arguments))
    limit.check_widths(family.widths(*arguments))

    from invgd.operators import psf  # Slow to import, so only for a sound spec.

    try:
        with np.errstate(all="raise", under="ignore"):
            return getattr(psf, name)(*arguments)
    except ArithmeticError as error:
        raise ValueError("its numbers are too large or too small to compute with") from error


def _unknown(name: str) -> str:
    word = re.split(r"\W", name)[0]
    if close := difflib.get_close_matches(word, FAMILIES, n=1):
        return f"not a file or a PSF spec; try {close[0]}:{FAMILIES[close[0]].example}"
    return f"not a file or a PSF spec; the specs are {', '.join(FAMILIES)}"


def _argument(parameter: str, word: str) -> Any:
    """A number or, where there may be one for each axis, several joined by x."""
    parts = re.split("[x×]", word) if parameter in ("size", "sigma", "voxel") else [word]
    numbers = [_number(parameter, part) for part in parts]
    if parameter == "size":
        if len(numbers) > 3 or not all(side >= 1 and side.is_integer() for side in numbers):
            raise ValueError(f"size must be a whole number, or a shape such as 9x15, got {word!r}")
        numbers = list(map(int, numbers))
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _number(parameter: str, word: str) -> float:
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{parameter} must be a finite number, got {word!r}")
    return number
