"""Models with names and coordinates on their axes, for figures and for xarray."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray

_OF_RESULT = "beta", "sigma", "freedom", "score", "optimality", "iterations", "products", "message"
_OF_PATH = "beta", "misfit", "penalty", "freedom", "score", "risk", "noise"


class Axis(NamedTuple):
    name: str
    values: NDArray | None
    label: str = ""  # The name, if the user gave it.

    @property
    def is_geometric(self) -> bool:
        """Whether its values span decades, in equal ratios."""
        values: Any = self.values
        if values.dtype.kind != "f" or not values.max() > 30 * values.min() > 0:
            return False
        return bool(np.allclose(values[1:] / values[:-1], values[1] / values[0], rtol=0.05))


def by_name(x: Any) -> dict[Any, Any]:
    return x if isinstance(x, dict) else {"x": x}


def axes_of(models: dict[Any, Any], coordinates: Any) -> dict[Any, list[Axis]]:
    """Each axis of a model takes the first of the arrays that is left and has its length."""
    if isinstance(coordinates, Mapping) and coordinates.keys() <= models.keys():
        is_each = len(models) > 1 or any(isinstance(each, Mapping) for each in coordinates.values())
        if is_each:
            return {k: axes_of({k: x}, coordinates.get(k))[k] for k, x in models.items()}
    given = _labelled(coordinates)
    axes: dict[Any, list[Axis]] = {name: [] for name in models}
    unused = set(range(len(given)))
    for name, x in models.items():
        left = dict(enumerate(given))
        for number, side in enumerate(x.shape):
            key = next((k for k, (_, values) in left.items() if values.shape == (side,)), -1)
            label, values = left.pop(key, ("", None))
            axes[name].append(Axis(label or f"{name}_{number}", values, label))
            unused.discard(key)
    if unused:
        raise ValueError(
            f"coordinates has an array of shape {given[min(unused)][1].shape}, which fits no axis "
            f"of {' or '.join(str(x.shape) for x in models.values())}"
        )
    return axes


def _labelled(coordinates: Any) -> list[tuple[str, Any]]:
    if isinstance(coordinates, Mapping):
        return [(str(label), np.asarray(values)) for label, values in coordinates.items()]
    if coordinates is None:
        return []
    is_one = np.ndim(next(iter(coordinates))) == 0
    return [("", np.asarray(each)) for each in ([coordinates] if is_one else coordinates)]


def dataset(fields: dict[str, Any], coordinates: Any) -> "xarray.Dataset":
    """Of arrays shaped as the model `fields["x"]`, perhaps behind an axis of samples."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs the package xarray: pip install xarray") from None

    axes, variables = axes_of(by_name(fields["x"]), coordinates), {}
    taken = {axis.name: axis.values for each in axes.values() for axis in each}
    for field, arrays in fields.items():
        for name, values in by_name(arrays).items():
            key = f"{name}_{field}" if isinstance(arrays, dict) else field
            key = str(name) if field == "x" else key
            key += "_values" * (key in taken)  # An axis is often called x too.
            dims = ["sample"] * (values.ndim - len(axes[name])) + [axis.name for axis in axes[name]]
            variables[key] = dims, values
    return xarray.Dataset(variables, {k: v for k, v in taken.items() if v is not None})


def result_dataset(result: Any, coordinates: Any) -> "xarray.Dataset":
    """Attributes are only numbers and text, since netCDF holds nothing else."""
    found = dataset({"x": result.x}, coordinates)
    figures = {name: getattr(result, name) for name in (*_OF_RESULT, "residual", "psf")}
    figures["converged"] = int(result.converged)
    for name, value in figures.items():
        for key, each in _leaves(name, value):
            if np.ndim(each):
                found[key] = [f"{key}_axis_{k}" for k in range(np.ndim(each))], each
            else:
                found.attrs[key] = each
    for name, values in result.history.items():
        for key, each in _leaves(f"history_{name}", list(values.T) if values.ndim > 1 else values):
            found[key] = "iteration", each
    for name in _OF_PATH if result.path else ():
        found[f"path_{name}"] = "path", getattr(result.path, name)
    return found


def _leaves(name: str, value: Any) -> list[tuple[str, Any]]:
    """The entries of nested dicts and lists, under joined names."""
    if not isinstance(value, dict | list | tuple):
        return [] if value is None else [(name, value)]
    pairs = value.items() if isinstance(value, dict) else enumerate(value)
    return [leaf for key, each in pairs for leaf in _leaves(f"{name}_{key}", each)]
