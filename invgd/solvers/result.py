"""What every solver and recipe returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from invgd._checks import shape_text
from invgd.noise import Noise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STOPPED = "stopped by the callback"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A solution and how it was reached. `np.asarray(result)` is `x`.

    Attributes:
        x: The solution, shaped as the model or the image. For a Dask image, a lazy Dask array.
            With several unknowns, a dict.
        iterations: Steps taken, those that chose β included; for a recipe, over all its stages.
        converged: Whether the tolerance was met, or the steps asked for with `tol=0` were taken.
        message: Why the solver stopped.
        beta: The β used. Passing it back, with `sigma`, gives the same solution, to within
            the tolerance. With a weight for each prior, a list or a dict.
        sigma: The noise level used or estimated, also by a fit with no prior; else `None`. With
            several sets of data, a tuple. Error bars come back as they were given.
        optimality: How far x is from a minimiser, as the share of the regularizer's pull that the
            data do not balance; 0 at the minimiser. `solve` gives it, unless `tol` is 0.
        history: One value for each step: `step` (its size), `misfit` (root mean square of the
            weighted residual), `change` (‖Δx‖/‖x‖), `objective`, `beta`, and for IRLS
            `inner_iterations`.
        products: How often the operator, its adjoint or a Jacobian was applied, checks and the
            choice of β included. `solve` and `iterate` give it.
        stages: The results of a recipe's stages, by name, in order.
        psf: The kernel that a deblurring recipe used or found.
        noise: The `Noise` that a recipe measured or was given.
    """

    x: Any
    iterations: int
    converged: bool
    message: str
    beta: Any = None
    sigma: Any = None
    optimality: float | None = None
    history: dict[str, NDArray] = field(default_factory=dict)
    stages: dict[str, "Result"] = field(default_factory=dict)
    psf: NDArray | None = None
    noise: Noise | None = None
    products: int | None = None
    _channel_axis: int | None = None
    _residual: NDArray | None = None  # Weighted, and shaped as the data.
    _scores: tuple[NDArray, NDArray, float] | None = None  # Along β; and the β that was chosen.

    @property
    def was_stopped(self) -> bool:
        """Whether a callback ended the run."""
        return self.message == STOPPED

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        if isinstance(self.x, dict):
            raise TypeError(
                f"the result has several unknowns: take one of result.x, {list(self.x)}"
            )
        return np.array(self.x, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        chosen = {"beta": self.beta, "sigma": self.sigma}
        models = self.x if isinstance(self.x, dict) else {"x": self.x}
        details = [f"{name} {shape_text(x.shape)} {x.dtype}" for name, x in models.items()]
        details += [f"{self.iterations} steps"]
        details += [f"{name}={short(value)}" for name, value in chosen.items() if value is not None]
        details += [f"stages {' -> '.join(self.stages)}"] * (len(self.stages) > 1)
        return f"Result({', '.join(details)}: {self.message})"

    def plot(self) -> "Figure":
        """Draw the solution, the residual or the kernel, the choice of β, and the convergence."""
        from invgd.solvers.plot import draw

        return draw(self)


def short(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name!r}: {short(each)}' for name, each in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(short, value))})"
    return "None" if value is None else "array" if np.ndim(value) else f"{value:.4g}"
