"""What `uncertainty` returns."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from invgd import _checks as check
from invgd.error_bars.gaussian import Posterior
from invgd.linalg.backend import as_real
from invgd.objective.by_name import flat_model
from invgd.solvers import AugmentedLagrangian, by_name, dataset, finish

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_IN_NULL_SPACE = 1e-4  # A smaller share in it is the error of the algebra.


class Uncertainty:
    """Error bars round a solution. With several unknowns, each array is a dict of them.

    Attributes:
        x: The solution.
        std: The root mean square error to expect of each entry, within the bounds. It is infinite
            where neither the data nor the prior decides the entry.
        samples: Models that are as plausible as the truth, along a first axis. Their spread
            means nothing in a direction that nothing decides.
        products: How often the operator, its adjoint or a Jacobian was applied for the bars.
    """

    products = 0

    def __init__(
        self, posterior: Posterior, draws: Iterable[NDArray], count: int, precision: np.dtype
    ) -> None:
        """`draws` are `count` deviations, for s² = 1."""
        gaussian, self._inverter, self._variance, self._evidence = posterior
        self._objective, self._x = objective, x = gaussian.objective, gaussian.x
        self._precision, self._is_exact = precision, math.isinf(self._inverter.count)
        self._dtype = np.result_type(precision, 1j if np.iscomplexobj(x) else 1.0)
        samples = np.empty((count, x.size), self._dtype)
        squares, units = np.zeros(as_real(x).size), self._units()
        for deviation, sample in zip(draws, samples, strict=True):
            squares += as_real(deviation) ** 2 / count
            sample[:] = units * self._objective.clipped(x + self._variance**0.5 * deviation)
        if self._is_exact:
            squares = np.sum(as_real(self._inverter.directions()) ** 2, axis=0)
        null = self._inverter.undecided()
        shares = np.linalg.norm(null, axis=0)
        is_undecided = shares > _IN_NULL_SPACE * shares.max()
        self._null = null * is_undecided
        # Of each real number, without the bounds.
        self._deviations = np.where(is_undecided, np.inf, np.sqrt(self._variance * squares))
        std = np.hypot.reduce(self._deviations.reshape(x.size, -1), axis=1)
        self.x, self.samples = self._shown(x), self._shaped(samples)
        self.std = self._shown(_within(std, x, *objective.bounds) if objective.bounds else std)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """The low and high ends that hold each entry with this probability, within the bounds.

        They follow Student's law where a scale was estimated from few numbers. For a complex
        model their real and imaginary parts bound those of the entry.
        """
        if not 0 < check.real("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9, got {level}")
        reach = special.stdtrit(min(self._evidence, 1e12), (1 + level) / 2) * self._deviations
        low, high = ((as_real(self._x) + way * reach).view(self._x.dtype) for way in (-1, 1))
        return self._shown(self._objective.clipped(low)), self._shown(self._objective.clipped(high))

    def std_of(self, weights: Any) -> float:
        """The standard deviation of Σ weights·x, such as a mean over a region.

        Errors are correlated, so it does not follow from `std`. Bounds do not narrow it.
        """
        flat = self._flat("weights", weights) * self._units()
        # The sum's real and imaginary parts are each a real functional of x.
        is_complex = np.iscomplexobj(self._x)
        halves = (flat.conj(), 1j * flat.conj()) if is_complex else (flat.real, flat.imag)
        total = 0.0
        for half in (np.array(each, self._x.dtype) for each in halves if each.any()):
            overlap, most = self._null @ as_real(half), np.abs(self._null) @ np.abs(as_real(half))
            if np.linalg.norm(overlap) > _IN_NULL_SPACE * np.linalg.norm(most):
                return math.inf
            total += self._inverter.energy(half)
        return math.sqrt(self._variance * total)

    def resolution(self, model: Any) -> Any:
        """What the inversion, at the same β, makes of noise-free data from `model`.

        Try a spike or a chequerboard. For a linear problem under a quadratic prior this is the
        resolution matrix times the model. Otherwise it depends on the model's size and level too.
        """
        objective = self._objective
        data = objective.output(self._flat("model", model) / self._units())
        data = data if objective.background is None else data + objective.background
        ideal = replace(objective, data=data.astype(np.result_type(data, objective.data)))
        is_linear = all(term.is_quadratic for term in objective.smooth)
        solver = AugmentedLagrangian(tol=1e-3 if is_linear else 1e-2)
        x, ending, _ = finish(solver.start(ideal, self._x.copy()))
        if not ending.converged:
            check.warn(f"the resolution is not final: {ending.message}", check.ConvergenceWarning)
        return self._shown(x)

    def plot(self, ax: Any = None, coordinates: Any = None) -> "Figure":
        """Draw a signal with its 90 % band, or an image or a volume's slices beside their `std`.

        The arguments are as for `Result.plot`. On `ax`, an image shows only its `std`.
        """
        from invgd.error_bars.plot import draw

        return draw(self, ax, coordinates)

    def to_xarray(self, coordinates: Any = None) -> "xarray.Dataset":
        """`x`, `std`, the `low` and `high` ends of the 90 % interval, and the `samples`."""
        low, high = self.interval(0.9)
        fields = {"x": self.x, "std": self.std, "low": low, "high": high, "samples": self.samples}
        return dataset(fields, coordinates).assign_attrs(level=0.9, products=self.products)

    def __repr__(self) -> str:
        named = by_name(self.std)
        sizes = [f"std of {name} {std.min():.3g} to {std.max():.3g}" for name, std in named.items()]
        method = "exact" if self._is_exact else f"{self._inverter.count:.0f} samples"
        return f"Uncertainty({', '.join(sizes)}; {method})"

    def _units(self) -> Any:
        """Of each entry of the flat model."""
        unknowns = self._objective.unknowns
        return 1 / unknowns.joined(dict.fromkeys(unknowns.dims, 1.0)) if unknowns else 1.0

    def _flat(self, name: str, given: Any) -> NDArray:
        """In the user's units."""
        objective = self._objective
        if objective.unknowns:
            if not isinstance(given, Mapping):
                raise TypeError(
                    f"{name} must be a dict for some of {list(objective.unknowns.dims)}"
                )
            return flat_model(name, given, objective.unknowns) * self._units()
        array = check.finite_array(name, np.atleast_1d(given), allow_complex=True)
        return check.broadcast(name, array, objective.dims).ravel() + np.float64(0)

    def _shown(self, flat: NDArray) -> Any:
        # Part by part, since infinity times a complex number is not a number.
        parts = as_real(flat).reshape(flat.size, -1) * np.reshape(self._units(), (-1, 1))
        dtype = self._dtype if np.iscomplexobj(flat) else self._precision
        return self._shaped(parts.astype(self._precision).view(dtype).ravel())

    def _shaped(self, flat: NDArray) -> Any:
        """Along the last axis."""
        unknowns, front = self._objective.unknowns, flat.shape[:-1]
        if not unknowns:
            return flat.reshape(*front, *self._objective.dims)
        return {
            name: flat[..., unknowns.place(name)].reshape(*front, *dims)
            for name, dims in unknowns.dims.items()
        }


def _within(std: NDArray, x: NDArray, low: Any, high: Any) -> NDArray:
    """The root mean square of a normal error that is clipped to the bounds."""
    share = np.zeros_like(std)
    for room in (x - low, high - x):
        with np.errstate(all="ignore"):
            t = np.nan_to_num(np.maximum(room, 0) / std, nan=10.0).clip(max=10)
        tail, density = special.ndtr(-t), np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
        share += 0.5 - tail - t * density + t**2 * tail
    return std * np.sqrt(np.where(np.isinf(std), 1, share.clip(0)))
