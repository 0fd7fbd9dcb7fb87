"""Models with names and coordinates on their axes, for figures and for xarray."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import xarray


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
    is_each = (
        isinstance(coordinates, Mapping) and len(models) > 1 and coordinates.keys() <= models.keys()
    )
    if is_each:
        return {k: axes_of({k: x}, coordinates.get(k))[k] for k, x in models.items()}
    if isinstance(coordinates, Mapping):
        given = [(str(label), np.asarray(values)) for label, values in coordinates.items()]
    else:
        is_one = coordinates is not None and np.ndim(next(iter(coordinates))) == 0
        given = [
            ("", np.asarray(each))
            for each in ([coordinates] if is_one else () if coordinates is None else coordinates)
        ]
    axes, unused = {}, set(range(len(given)))
    for name, x in models.items():
        left, axes[name] = dict(enumerate(given)), []
        for number, side in enumerate(x.shape):
            key = next((k for k, (_, values) in left.items() if values.shape == (side,)), -1)
            label, values = left.pop(key, ("", None))
            axes[name].append(Axis(label or f"{name}_{number}", values, label))
            unused.discard(key)
    if unused:
        shapes = " and ".join(str(x.shape) for x in models.values())
        raise ValueError(
            f"coordinates has an array of shape {given[min(unused)][1].shape}, which fits no axis of {shapes}"
        )
    return axes


def dataset(fields: dict[str, Any], coordinates: Any) -> "xarray.Dataset":
    """Of arrays shaped as the model, which is `fields["x"]`. Each may have a first axis of samples."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray: pip install xarray") from None

    axes, variables = axes_of(by_name(fields["x"]), coordinates), {}
    taken = {axis.name for each in axes.values() for axis in each}
    for field, arrays in fields.items():
        for name, values in by_name(arrays).items():
            key = (
                str(name)
                if field == "x"
                else f"{name}_{field}"
                if isinstance(arrays, dict)
                else field
            )
            if key in taken:
                raise ValueError(
                    f"coordinates has an axis named {key!r}, as a variable is: rename the axis"
                )
            dims = ["sample"] * (values.ndim - len(axes[name])) + [axis.name for axis in axes[name]]
            variables[key] = dims, values
    places = {a.name: a.values for each in axes.values() for a in each if a.values is not None}
    return xarray.Dataset(variables, places)


def result_dataset(result: Any, coordinates: Any) -> "xarray.Dataset":
    """Attributes are only numbers and text, since netCDF holds nothing else."""
    found = dataset({"x": result.x}, coordinates)
    figures = {
        name: getattr(result, name)
        for name in (
            "beta",
            "sigma",
            "freedom",
            "score",
            "optimality",
            "iterations",
            "products",
            "message",
            "residual",
            "psf",
        )
    }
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
    for name in (
        ("beta", "misfit", "penalty", "freedom", "score", "risk", "noise") if result.path else ()
    ):
        found[f"path_{name}"] = "path", getattr(result.path, name)
    return found


def _leaves(name: str, value: Any) -> list[tuple[str, Any]]:
    """The entries of nested dicts and lists, under joined names."""
    if not isinstance(value, dict | list | tuple):
        return [] if value is None else [(name, value)]
    pairs = value.items() if isinstance(value, dict) else enumerate(value)
    return [leaf for key, each in pairs for leaf in _leaves(f"{name}_{key}", each)]
