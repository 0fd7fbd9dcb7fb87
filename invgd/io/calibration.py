"""What a file says of its axes, in terms that every scientific format shares."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from invgd.io.units import converted, kind_of, quantity_of, symbol_of

#: A size and its unit, both as a file has them. Either may be missing or meaningless.
Stated = tuple[Any, Any]


@dataclass(frozen=True)
class Calibration:
    #: The voxel's size along whichever of Z, Y and X are known, in `unit`.
    sizes: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    #: A name for each entry of the axis C; it may be empty.
    channels: tuple[str, ...] = ()
    #: The seconds between time points.
    interval: float | None = None

    @classmethod
    def of(cls, steps: Mapping[str, Stated], channels: Iterable[Any] = ()) -> "Calibration":
        """From the step along each axis, by its letter. Sizes are brought to the unit of X.

        A Z that measures another quantity than X is left out. If Y does, there is no voxel size.
        """
        known = {
            a: (size, unit) for a, (stated, unit) in steps.items() if (size := _positive(stated))
        }
        space = {letter: known[letter] for letter in "XYZ" if letter in known}
        first = next((own for _, own in space.values()), None)
        unit = symbol_of(first)
        sizes = {
            letter: converted(size, symbol_of(own), unit)
            for letter, (size, own) in space.items()
            if quantity_of(own) == quantity_of(first)
        }
        if "Y" in space and "Y" not in sizes:
            sizes, unit = {}, None
        step, time_unit = known.get("T", (0, None))
        names = tuple(str(name or "") for name in channels)
        is_timed = kind_of(symbol_of(time_unit)) == "time"
        interval = converted(step, symbol_of(time_unit), "s") if is_timed else None
        return cls(sizes, unit, names if any(names) else (), interval)

    def spacing(self, axes: str) -> tuple[float, ...] | None:
        """In Z, Y, X order, if every spatial axis among `axes` has a size."""
        letters = [letter for letter in "ZYX" if letter in axes]
        is_known = letters and all(letter in self.sizes for letter in letters)
        return tuple(self.sizes[letter] for letter in letters) if is_known else None

    @property
    def length_unit(self) -> str | None:
        return self.unit if kind_of(self.unit) == "length" else None


def _positive(stated: Any) -> float | None:
    try:
        size = abs(float(stated))
    except (TypeError, ValueError):
        return None
    return size if 0 < size < math.inf else None
