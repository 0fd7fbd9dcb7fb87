"""Whether an input is the one that a run was begun with, for a record with no digest of it."""

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io.files import quantise
from invgd.io.windowed import Window, Windowed
from invgd.jobs import tasks
from invgd.tiles.tiling import Tiling

# Differences, beside the change that restoring makes. Another shot of the same scene is between.
_DOUBTFUL, _CERTAIN = 0.15, 1.0
_ROUNDING = 0.3


def gives_the_tiles(
    tiling: Tiling,
    source: Windowed,
    mask: Windowed | None,
    target: tasks.Target,
    cores: list[Window],
) -> bool:
    """Restores a few of the finished tiles again. Warns if they come out only nearly the same."""
    done = [core for core in cores if target.file_of(core).is_file()]
    shares, telling = [], []
    for core in (done[at] for at in {0, len(done) // 2, len(done) - 1} if done):
        if (stored := target.read(core)) is not None:
            again = quantise(tasks.restored(tiling, source, mask, core), stored.dtype)
            difference = _distance(again, stored) - _ROUNDING * (stored.dtype.kind != "f")
            shares.append(difference / max(_distance(again, source[core]), np.finfo(float).eps))
            if np.ptp(stored.astype(float)):  # A flat tile is padding, whatever the input was.
                telling.append(shares[-1])
    if telling and np.median(telling) > _CERTAIN:
        return False
    if max(shares, default=0) > _DOUBTFUL:
        check.warn(
            f"the finished tiles of {target.output} are not quite what this input gives; "
            "if the run was begun with another, start again with --force and no --resume"
        )
    return True


def _distance(first: NDArray, second: NDArray) -> float:
    """The root mean square, with no share for the pixels that a mask of NaN leaves out."""
    differences = np.nan_to_num(np.subtract(first, second, dtype=float), posinf=0, neginf=0)
    return float(np.sqrt(np.mean(differences**2)))
