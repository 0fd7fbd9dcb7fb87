"""Quantities of Astropy or Pint: all are put in the data's units, and then lose them."""

from collections.abc import Mapping
from typing import Any

from invgd import _checks as check


def unit_of(value: Any) -> Any:
    """`None` for a plain number or array."""
    unit = getattr(value, "unit", getattr(value, "units", None))
    return unit if callable(getattr(value, "to", None)) else None


def in_unit(name: str, value: Any, unit: Any, power: int = 1) -> Any:
    """The same lists and dicts, with each quantity as plain numbers of this unit to a power."""
    if isinstance(value, Mapping):
        return {key: in_unit(name, each, unit, power) for key, each in value.items()}
    if check.is_list(value):
        return [in_unit(name, each, unit, power) for each in value]
    if (own := unit_of(value)) is None:
        return value
    wanted = "" if unit is None else unit**power
    try:
        converted = value if own == wanted else value.to(wanted)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is in {own}, which cannot be converted to {str(wanted) or 'plain numbers'}: "
            f"give it in the units that the data imply"
        ) from None
    return converted.magnitude if hasattr(converted, "magnitude") else converted.value


def model_unit(operators: list[Any], sets: list[Any]) -> Any:
    """That of the data over the operator's, on which several sets of data must agree."""
    units: list[Any] = []
    for operator, data in zip(operators, sets, strict=False):
        unit, per = unit_of(data), unit_of(operator)
        units += [] if unit is None else [unit if per is None else unit / per]
    for other in units[1:]:
        try:
            ratio = in_unit("", 1.0 * other, units[0])
        except ValueError:  # Another kind of quantity, which its operator must allow for.
            continue
        if abs(ratio - 1) > 1e-9:
            raise ValueError(
                f"one set of data implies a model in {units[0]}, and another in {other}: convert "
                f"them to one unit, or give plain arrays if the operators allow for that"
            )
    return units[0] if units else None
