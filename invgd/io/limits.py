"""Size limits, checked from a header or a spec before any memory is taken."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from invgd import _checks as check
from invgd.io.windowed import files_of

MAX_PIXELS = 500_000_000
MAX_PSF_PIXELS = 30_000_000
# Values for each byte on disk. An image with noise in it never packs this well.
_DENSEST = 100
# Deflate, which gzip, PNG and MATLAB use, turns one byte into at most so many.
MOST_INFLATION = 1032
# Looking for a chunk takes as long as reading so many values, whether it is on disk or not.
_VALUES_PER_CHUNK = 250_000
# Chunks of so many values, 64² or 16³, are usual: a store may leave any number of them out.
_USUAL_CHUNK = 4096
# A file vouches for so many chunks of a sparse store, and a shard for each entry of its index.
_CHUNKS_PER_FILE, _BYTES_PER_ENTRY = 100, 16
# A PSF of up to so many values is loaded, to see how much of it is padding.
_LOADED_TO_JUDGE = 5_000_000


class TooLargeError(ValueError):
    """A size over the limit."""


@dataclass(frozen=True)
class Limit:
    """At most `pixels` values, counting every channel and plane; `flag` raises it."""

    pixels: int
    flag: str = "--max-pixels"

    def check(self, shape: Sequence[float]) -> None:
        size = "×".join(f"{side:.10g}" for side in shape)
        if min(shape, default=0) < 0:
            raise ValueError(f"its size, {size}, is negative")
        if math.prod(float(side or 1) for side in shape) > self.pixels:
            raise TooLargeError(
                f"its size, {size}, is over the limit of {self.pixels:,} values; "
                f"raise the limit with {self.flag} (max_pixels= in Python)"
            )

    def check_chunks(self, count: int, values: int, folder: Path) -> None:
        """A store of that many small chunks must hold some of them."""
        hollow = max(self.pixels, MAX_PIXELS) // _VALUES_PER_CHUNK + values // _USUAL_CHUNK
        sizes = (file.stat().st_size for file in files_of(folder))
        vouched = (max(_CHUNKS_PER_FILE, size // _BYTES_PER_ENTRY) for size in sizes)
        if not any(count <= most for most in itertools.accumulate(vouched, initial=hollow)):
            raise TooLargeError(
                f"its {count:,} chunks are over the limit of {hollow:,} for a store that holds "
                f"hardly any of them; save it in larger chunks, or raise {self.flag} "
                "(max_pixels= in Python)"
            )


@dataclass(frozen=True, kw_only=True)
class DiskLimit(Limit):
    """For an image that stays on disk at `path`, the usual limit only stops a hollow claim."""

    path: Path

    def check(self, shape: Sequence[float]) -> None:
        values = math.prod(shape)
        sizes = itertools.accumulate(file.stat().st_size for file in files_of(self.path))
        is_exempt = values > self.pixels >= MAX_PIXELS and min(shape) > 0
        if not (is_exempt and any(_DENSEST * size >= values for size in sizes)):
            super().check(shape)


@dataclass(frozen=True, kw_only=True)
class PsfLimit(Limit):
    """A PSF must also suit the `grid` of its image, if that is known."""

    flag: str = "--max-psf-pixels"
    grid: tuple[int, ...] = ()

    def check(self, shape: Sequence[float]) -> None:
        super().check(shape)
        if math.prod(shape) > _LOADED_TO_JUDGE and self.pixels <= MAX_PSF_PIXELS:
            self.check_widths(shape, f", or raise {self.flag} if it is mostly padding")

    def check_widths(self, widths: Sequence[float], advice: str = "") -> None:
        if self.grid:  # A header's axes may come in any order, so longest goes with longest.
            ordered = sorted([*[1] * len(self.grid), *map(round, widths)])[-len(self.grid) :]
            try:
                check.require_psf_widths(ordered, sorted(self.grid))
            except ValueError as error:
                raise TooLargeError(f"{error}{advice}") from None


def require_size(path: Path, claimed: int, what: str, inflation: int = 1) -> None:
    """Before a library sets memory aside for `claimed` bytes: can the file hold them at all?"""
    if not 0 <= claimed <= inflation * (size := path.stat().st_size):
        raise ValueError(f"it has {size:,} bytes, and claims {claimed:,} for its {what}")
