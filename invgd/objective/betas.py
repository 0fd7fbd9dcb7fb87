"""The argument `beta`: one weight on the regularizer, or one for each of a list."""

from collections.abc import Mapping
from typing import Any

from invgd import _checks as check
from invgd.objective.regularizer import Regularizer, checked_regularizer

BETA_RULES = ("auto", "discrepancy")


def weighted_priors(regularizer: Any, beta: Any) -> tuple[tuple[Regularizer, ...], tuple[Any, ...]]:
    if isinstance(regularizer, Mapping) or isinstance(beta, Mapping):
        raise TypeError("a dict for regularizer or beta needs dicts for operator and regularizer")
    if regularizer is None:
        return (), ()
    if not is_list(beta):
        return (checked_regularizer(regularizer),), (checked_beta(beta),)
    listed = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
    if len(listed) != len(beta):
        raise ValueError(
            f"beta has {len(beta)} entries, but there are {len(listed)} regularizers: give a list "
            f"with one for each"
        )
    return tuple(map(checked_regularizer, listed)), tuple(map(checked_beta, beta))


def is_list(beta: Any) -> bool:
    return isinstance(beta, list | tuple) or getattr(beta, "ndim", 0) > 0


def checked_beta(beta: Any) -> float | str:
    if not isinstance(beta, str):
        return check.non_negative("beta", beta)
    if beta not in BETA_RULES:
        raise ValueError(f"beta must be a number, 'auto' or 'discrepancy', got {beta!r}")
    return beta
