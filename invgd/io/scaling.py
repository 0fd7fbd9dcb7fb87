"""Numbers that a file stores with a scale and an offset, as FITS and NIfTI may."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check

_FLOAT32_STEPS = 2**20  # Leaves it a few bits for each step's fractions.


@dataclass(frozen=True)
class Scaling:
    """A stored number n stands for `scale * n + offset`, and `blank` for no data."""

    stored: np.dtype
    scale: float
    offset: float
    blank: int | None = None

    def values(self, numbers: NDArray) -> NDArray:
        reach = 2 ** (8 * self.stored.itemsize) + abs(self.offset / self.scale)
        is_single = reach < _FLOAT32_STEPS or self.stored.name == "float32"
        values: NDArray = numbers.astype(np.float32 if is_single else np.float64)
        values *= self.scale
        values += self.offset
        if self.blank is not None:
            values[numbers == self.blank] = np.nan
        return values

    def numbers(self, values: NDArray) -> NDArray | None:
        """The nearest integers; `None` if the values are better written as they are."""
        if self.stored.kind == "f":
            return None
        numbers = np.rint((values - self.offset) / self.scale)
        missing, limits = np.isnan(numbers), np.iinfo(self.stored)
        fits = (limits.min <= numbers) & (numbers < limits.max + 1)
        if self.blank is not None:
            fits = fits & (numbers != self.blank) | missing
        if not fits.all():
            check.warn(
                f"the input's scaled {self.stored.name} cannot hold all of the result, "
                "so it is written as floating point"
            )
            return None
        numbers[missing] = 0
        stored = numbers.astype(self.stored)
        stored[missing] = self.blank or 0
        return stored
