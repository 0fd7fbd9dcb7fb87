"""What every solver and recipe returns."""

import functools
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from invgd._checks import shape_text
from invgd.noise import Noise
from invgd.solvers.labelled import by_name
from invgd.solvers.path import BetaPath

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

STOPPED = "stopped by the callback"
_FIGURES = "sigma", "freedom", "score"


class _Figure:
    """A field that may hold a function, which gives its value when that is first asked for."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        value = None if result is None else vars(result).get(self._name)
        return value().get(self._name) if callable(value) else value

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self._name] = value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A solution and how it was reached. `np.asarray(result)` is `x`.

    Attributes:
        x: The solution, shaped as the model or the image. For a Dask image, a lazy Dask array.
            With several unknowns, a dict.
        iterations: Steps taken, those that chose β included; for a recipe, over all its stages.
        converged: Whether the tolerance was met, or the steps asked for with `tol=0` were taken.
        message: Why the solver stopped.
        beta: The β used. Passing it back gives the same solution, to within the tolerance.
            With a weight for each prior, a list or a dict.
        sigma: The noise level that was given, or that the residual shows; `None` for counts. With
            several sets of data, a tuple. Error bars come back as they were given.
        residual: The data less their prediction, in their shape and units, and zero where they are
            missing. With several sets of data, a list. `solve` gives it, and the next three.
        freedom: The degrees of freedom of the fit, tr(∂Ax/∂b). A complex datum counts as two.
        score: The estimated mean squared error in predicting new data, by which priors can be
            compared. If β was given, this, `freedom` and a missing `sigma` are measured when one
            is first read or the result is pickled, for about the cost of another solve.
        path: The `BetaPath` along which β was chosen; `None` if it was given.
        optimality: How far x is from a minimiser, as the share of the regularizer's pull that the
            data do not balance; 0 at the minimiser. `solve` gives it, unless `tol` is 0.
        history: One value for each step: `step` (its size), `misfit` (root mean square of the
            weighted residual), `change` (‖Δx‖/‖x‖), `objective`, `beta`, the running totals of
            `products` and `seconds`, and for IRLS `inner_iterations`.
        products: How often the operator, its adjoint or a Jacobian was applied, checks and the
            choice of β included. `solve` and `iterate` give it.
        stages: The results of a recipe's stages, by name, in order.
        psf: The kernel that a deblurring recipe used or found.
        noise: The `Noise` that a recipe measured or was given.
        parameters: From `calibrate`, its estimates by name. It gives the next two as well.
        parameter_std: Their standard deviations.
        problem: The one that they state. It is left out of a pickle if it cannot be pickled.
    """

    x: Any
    iterations: int
    converged: bool
    message: str
    beta: Any = None
    sigma: Any = _Figure()
    optimality: float | None = None
    history: dict[str, NDArray] = field(default_factory=dict)
    stages: dict[str, "Result"] = field(default_factory=dict)
    psf: NDArray | None = None
    noise: Noise | None = None
    products: int | None = None
    residual: Any = None
    freedom: Any = _Figure()
    score: Any = _Figure()
    path: BetaPath | None = None
    parameters: dict[str, float] | None = None
    parameter_std: dict[str, float] | None = None
    problem: Any = None
    _channel_axis: int | None = None
    _residual: NDArray | None = None  # Weighted, and shaped as the data.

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
        chosen = {"beta": self.beta, "sigma": vars(self).get("sigma")}
        models = by_name(self.x)
        details = [f"{name} {shape_text(x.shape)} {x.dtype}" for name, x in models.items()]
        details += [f"{self.iterations} steps"]
        details += [
            f"{name}={short(value)}"
            for name, value in chosen.items()
            if not (value is None or callable(value))
        ]
        details += [
            f"{name}={value:.5g} ± {(self.parameter_std or {}).get(name, np.nan):.2g}"
            for name, value in (self.parameters or {}).items()
        ]
        details += [f"stages {' -> '.join(self.stages)}"] * (len(self.stages) > 1)
        return f"Result({', '.join(details)}: {self.message})"

    def plot(self, ax: Any = None, coordinates: Any = None) -> "Figure":
        """Draw the solution, the residual or the kernel, the choice of β, and the convergence.

        Args:
            ax: Matplotlib's axes, on which the solution alone is drawn. Several unknowns share
                it, or take one each from a list.
            coordinates: The places of the model's entries: an array for each of its axes, in a
                list or in a dict by the axes' names. For several unknowns, a dict of such.
        """
        from invgd.solvers.plot import draw

        return draw(self, ax, coordinates)

    def to_xarray(self, coordinates: Any = None) -> "xarray.Dataset":
        """The solution, the residual, the history and the path, with the rest as attributes.

        Its `to_netcdf` saves them for any program. `coordinates` are as for `plot`.
        """
        from invgd.solvers.labelled import result_dataset

        return result_dataset(self, coordinates)

    def _repr_html_(self) -> str:
        from invgd.solvers.plot import html

        return html(self)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: None if callable(value) else value for name, value in vars(self).items()}
        with suppress(Exception):  # An operator that no longer works must not cost the model.
            state |= {name: getattr(self, name) for name in _FIGURES}
        try:
            pickle.dumps(self.problem)
        except Exception:  # Nor must one that is made of local functions.
            state["problem"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (scores := state.pop("_scores", None)) is not None:  # Version 0.2 kept only the risk.
            beta, risk, chosen = scores
            others = dict.fromkeys(
                ("misfit", "penalty", "freedom", "score", "noise", "models"), np.nan * risk
            )
            state["path"] = BetaPath(beta=beta, risk=risk, chosen=chosen, size=np.nan, **others)
        vars(self).update(state)


def measured_later(result: Result, figures: Callable[[], dict], names: list[str]) -> Result:
    """A copy that takes the figures of these names from this function, when one is read."""
    changes: dict[str, Any] = dict.fromkeys(names, functools.cache(figures))
    return replace(result, **changes)


def short(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{name!r}: {short(each)}' for name, each in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(short, value))})"
    return "None" if value is None else "array" if np.ndim(value) else f"{value:.4g}"
