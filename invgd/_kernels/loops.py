"""The passes that a fused regularizer makes, whatever its operator D."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

from numpy.typing import NDArray

from invgd._kernels.threads import run


@dataclass(frozen=True)
class Loops:
    """Binds a module of kernels to the tables of one operator.

    Channels share one weight for each pixel.
    """

    kernels: ModuleType
    shape: tuple[int, ...]  # How the kernels view a model, channels first.
    count: int  # The rows or runs that they loop over.
    tables: tuple[Any, ...]
    cost: int = 1  # Work for each value, relative to a gradient's.
    lag: int = 0  # How many rows or runs away a neighbour can be.
    scatters: bool = True  # Whether `diverge` writes to the neighbours, or only reads them.

    def weigh(self, x: NDArray, weights: NDArray, rule: int, threshold: float) -> float:
        """Fill `weights` from the magnitudes of Dx, and return the sum that `rule` names."""
        return self._run(self.kernels.weigh, x, weights, rule, threshold)

    def diverge(self, x: NDArray, weights: NDArray, scale: float, out: NDArray, add: bool) -> None:
        """Write scale·Dᴴ diag(weights) D x to `out`, or add it."""
        if self.scatters and not add:
            out.fill(0)
        extra = weights.dtype.type(scale), out.reshape(self.shape), add
        self._run(self.kernels.diverge, x, weights, *extra, apart=self.scatters)

    def energy(self, x: NDArray, weights: NDArray) -> float:
        """Σ weights·|Dx|²."""
        return self._run(self.kernels.energy, x, weights)

    def add_diagonal(self, weights: NDArray, scale: float, out: NDArray) -> None:
        """Add the diagonal of scale·Dᴴ diag(weights) D to `out`."""
        factor = weights.dtype.type(scale)
        self._run(self.kernels.diagonal, out, weights, factor, apart=self.scatters)

    def _run(
        self, loop: Any, x: NDArray, weights: NDArray, *extra: Any, apart: bool = False
    ) -> Any:
        arrays = x.reshape(self.shape), weights.reshape(self.shape[1:]), self.tables, *extra
        least = 2 * self.lag if apart else 1
        return run(loop, self.count, x.size * self.cost, *arrays, least=least, apart=apart)
