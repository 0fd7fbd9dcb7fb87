"""How the noise's variance depends on the level of the signal."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Curve:
    """A variance that is linear between knots, and goes on with `slope` above the last."""

    levels: NDArray
    variances: NDArray
    slope: float = 0.0

    @classmethod
    def constant(cls, variance: float) -> "Curve":
        return cls(np.zeros(1), np.array([variance]))

    def __call__(self, level: NDArray) -> NDArray:
        above = self.slope * np.maximum(level - self.levels[-1], 0)
        if len(self.levels) == 1:
            return above + self.variances[0]
        return above + np.interp(level, self.levels, self.variances)

    def scaled(self, factor: float) -> "Curve":
        return Curve(self.levels, factor * self.variances, factor * self.slope)

    @property
    def varies(self) -> bool:
        return len(self.levels) > 1 or self.slope > 0

    @property
    def is_line(self) -> bool:
        """As that of photons is. The slope is then the camera's gain."""
        return len(self.levels) == 1 and self.slope > 0
