"""Size limits, checked from a header or a spec before any memory is taken."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

MAX_PIXELS = 500_000_000
MAX_PSF_PIXELS = 30_000_000


class TooLargeError(ValueError):
    """A size over the limit."""


@dataclass(frozen=True)
class Limit:
    """At most `pixels` values, counting every channel and plane; `flag` raises it."""

    pixels: int
    flag: str = "--max-pixels"

    def check(self, shape: Sequence[float]) -> None:
        if math.prod(float(side) for side in shape) > self.pixels:
            size = "×".join(f"{side:.10g}" for side in shape)
            raise TooLargeError(
                f"its size, {size}, is over the limit of {self.pixels:,} values; "
                f"raise the limit with {self.flag} (max_pixels= in Python)"
            )
