"""The pixels that a tile reads along one axis."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.fft import fast_size


class Span(NamedTuple):
    """Stretches of an axis of length `side`, joined in order; `core` of the join is kept.

    There are two stretches where the overlap wraps round a periodic image. They stay in the
    image's order, so the tile's ends are the image's, and a periodic blur joins them rightly.
    """

    pieces: tuple[slice, ...]
    core: slice
    side: int

    @classmethod
    def around(cls, core: slice, overlap: int, side: int, wraps: bool, period: int = 1) -> "Span":
        """It starts at a multiple of `period`, for which the overlap has room."""
        start, stop = core.start - overlap, core.stop + overlap
        start += -start % period
        if wraps:
            stop = start + fast_size(stop - start)
        if wraps and stop - start >= side:
            return cls((slice(0, side),), core, side)
        main = slice(max(start, 0), min(stop, side))
        before = [slice(0, stop - side)] * (wraps and stop > side)
        after = [slice(side + start, side)] * (wraps and start < 0)
        shift = sum(piece.stop for piece in before) - main.start
        return cls((*before, main, *after), slice(core.start + shift, core.stop + shift), side)

    @property
    def length(self) -> int:
        return sum(piece.stop - piece.start for piece in self.pieces)

    def clear_of_cuts(self, reach: int, wraps: bool) -> NDArray:
        """Whether a kernel of this reach, at each pixel, sees only what the tile holds."""
        clear = []
        has_far_end = not wraps or (self.pieces[0].start, self.pieces[-1].stop) == (0, self.side)
        for piece in self.pieces:
            first = piece.start + reach * (piece.start > 0 or not has_far_end)
            stop = piece.stop - reach * (piece.stop < self.side or not has_far_end)
            places = np.arange(piece.start, piece.stop)
            clear.append((first <= places) & (places < stop))
        return np.concatenate(clear)
