"""Size limits, checked from a header or a spec before any memory is taken."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from invgd.io.windowed import files_of

MAX_PIXELS = 500_000_000
MAX_PSF_PIXELS = 30_000_000
# Values for each byte on disk. An image with noise in it never packs this well.
_DENSEST = 100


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


@dataclass(frozen=True, kw_only=True)
class DiskLimit(Limit):
    """For an image that stays on disk at `path`, the usual limit only stops a hollow claim."""

    path: Path

    def check(self, shape: Sequence[float]) -> None:
        values = math.prod(shape)
        if values > self.pixels:
            sizes = itertools.accumulate(file.stat().st_size for file in files_of(self.path))
            if self.pixels < MAX_PIXELS or not any(_DENSEST * size >= values for size in sizes):
                super().check(shape)
