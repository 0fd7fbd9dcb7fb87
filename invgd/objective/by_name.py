"""From a problem stated for several named unknowns to one on a single flat model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.data import is_several
from invgd.objective.functions.bounds import checked_bounds
from invgd.objective.regularizer import Regularizer, checked_regularizer
from invgd.operators.blocks import BlockRow, Unknowns, block_row


def is_by_name(operator: Any) -> bool:
    return any(isinstance(each, Mapping) for each in _listed(operator))


def flattened(arguments: dict[str, Any], units: Mapping) -> tuple[Unknowns, dict[str, Any]]:
    """The unknowns, and `Problem`'s arguments for them as one model.

    A dict of regularizers becomes a list, with a β for each.
    """
    rows, regularizer = _listed(arguments["operator"]), arguments["regularizer"]
    sets = arguments["data"] if is_several(arguments["operator"]) else [arguments["data"]]
    if not all(isinstance(row, Mapping) and row for row in rows):
        raise TypeError("with several unknowns, each operator must be a dict of their blocks")
    if not check.is_list(sets) or len(sets) != len(rows):
        raise ValueError(f"data must be a list with an array for each of the {len(rows)} operators")
    shapes = [_output_shape(row, np.shape(data)) for row, data in zip(rows, sets, strict=True)]
    priors = list(_priors(regularizer))
    unknowns = Unknowns(_shapes_of_unknowns(rows, shapes, priors), units)

    operators = [block_row(row, unknowns, shape) for row, shape in zip(rows, shapes, strict=True)]
    flat: dict[str, Any] = {
        "operator": operators if is_several(arguments["operator"]) else operators[0]
    }
    flat["regularizer"] = [_lifted(prior, name, unknowns) for name, prior in priors] or None
    flat["bounds"] = _bounds(arguments["bounds"], unknowns)
    if isinstance(regularizer, Mapping):
        require_keys("regularizer", regularizer, unknowns.dims, are_all_needed=True)
        flat["beta"] = _betas(arguments["beta"], regularizer)
    return unknowns, arguments | flat


def betas_by_name(betas: Iterable[float], regularizers: Mapping) -> dict[Any, Any]:
    """From one for each prior back to the form of `regularizers`."""
    left = iter(betas)

    def of(given: Any) -> Any:
        if check.is_list(given):
            return [next(left) for _ in given]
        return 0.0 if given is None else next(left)

    return {name: of(given) for name, given in regularizers.items()}


def flat_model(name: str, values: Any, unknowns: Unknowns) -> NDArray:
    """From a dict with an array or a number for some unknowns. The others are zero."""
    require_keys(name, values, unknowns.dims)
    each = {}
    for key, value in values.items():
        label = f"{name}[{key!r}]"
        array = check.finite_array(label, np.atleast_1d(value), allow_complex=True)
        each[key] = check.broadcast(label, array, unknowns.dims[key])
    return unknowns.joined(each)


def require_keys(name: str, given: Mapping, known: Mapping, are_all_needed: bool = False) -> None:
    if given.keys() - known.keys() or (are_all_needed and known.keys() - given.keys()):
        hint = "; write None for one that has no prior" * are_all_needed
        raise ValueError(
            f"{name} has the keys {list(given)}, but the unknowns are {list(known)}{hint}"
        )


def _listed(operator: Any) -> list[Any]:
    return list(operator) if is_several(operator) else [operator]


def _priors(regularizer: Any) -> Iterable[tuple[Any, Regularizer]]:
    """Each with the name that it was given under, or `None`."""
    named = regularizer if isinstance(regularizer, Mapping) else {None: regularizer}
    for name, given in named.items():
        for each in given if check.is_list(given) else [given] * (given is not None):
            yield name, checked_regularizer(each)


def _output_shape(row: Mapping, shape: tuple[int, ...]) -> tuple[int, ...]:
    for name, block in row.items():
        if block is not None and not check.fits(shape, own := tuple(block.dimsd)):
            raise ValueError(
                f"data has shape {shape}, but the output of operator[{name!r}] has shape {own}"
            )
    return max([shape, *(tuple(A.dimsd) for A in row.values() if A is not None)], key=len)


def _shapes_of_unknowns(
    rows: list[Mapping], shapes: list[tuple[int, ...]], priors: list[tuple[Any, Regularizer]]
) -> dict[Any, tuple[int, ...]]:
    claims = [
        (name, shape if block is None else tuple(block.dims))
        for row, shape in zip(rows, shapes, strict=True)
        for name, block in row.items()
    ]
    for _, prior in priors:
        for term in prior.terms:
            if isinstance(term.operator, BlockRow):
                claims += term.operator.unknowns.dims.items()
    names = {name for name, _ in claims}
    claims += [(name, prior.dims) for name, prior in priors if prior.dims and name in names]
    dims: dict[Any, tuple[int, ...]] = {}
    for name, shape in claims:
        if not check.fits(shape, known := dims.get(name, shape)):
            raise ValueError(
                f"the operators and regularizers disagree on the shape of {name!r}: {known} and "
                f"{shape}"
            )
        dims[name] = shape if len(shape) > len(known) else known
    if strays := [name for name, _ in priors if name is not None and name not in dims]:
        require_keys("regularizer", dict.fromkeys(strays), dims)
    return dims


def _lifted(prior: Regularizer, name: Any, unknowns: Unknowns) -> Regularizer:
    """The same prior, on the flat model."""
    if any(term.is_denoiser for term in prior.terms):
        raise TypeError("a Denoiser needs a problem with one unknown")

    def lifted(term: Any) -> Any:
        operator = term.operator
        if isinstance(operator, BlockRow):
            return replace(term, operator=BlockRow(operator.blocks, unknowns, operator.dimsd))
        if name is None:
            raise TypeError(
                f"regularizer must say which unknown it is for: give a dict with the keys "
                f"{list(unknowns.dims)}"
            )
        shape = unknowns.dims[name] if operator is None else tuple(operator.dimsd)
        reference = None if term.reference is None else unknowns.joined({name: term.reference})
        row = BlockRow({name: operator}, unknowns, shape)
        return replace(term, operator=row, reference=reference)

    return Regularizer.of(map(lifted, prior.terms))


def _betas(beta: Any, regularizers: Mapping) -> Any:
    if check.is_list(beta):
        raise TypeError(f"beta must be a dict, as regularizer is, or one value, got {beta!r}")
    if not isinstance(beta, Mapping):
        beta = dict.fromkeys(regularizers, beta)
    require_keys("beta", beta, regularizers)
    betas: list[Any] = []
    for name, given in regularizers.items():
        count = len(given) if check.is_list(given) else int(given is not None)
        own = beta.get(name, "auto")
        betas += own if check.is_list(own) else [own] * count
    return betas or "auto"


def _bounds(bounds: Any, unknowns: Unknowns) -> Any:
    if bounds is None:
        return None
    named = bounds if isinstance(bounds, Mapping) else dict.fromkeys(unknowns.dims, bounds)
    require_keys("bounds", named, unknowns.dims)
    each = {name: checked_bounds(pair, unknowns.dims[name]) for name, pair in named.items()}
    return tuple(
        unknowns.joined({name: pair[end] for name, pair in each.items() if pair}, default)
        for end, default in enumerate((-np.inf, np.inf))
    )
