"""The argument `beta`: one weight on the regularizer, or one for each of a list."""

from collections.abc import Mapping, Sequence
from typing import Any

from invgd import _checks as check
from invgd.objective.regularizer import Regularizer, checked_regularizer

BETA_RULES = ("auto", "discrepancy", "gcv", "evidence", "lcurve")


def weighted_priors(regularizer: Any, beta: Any) -> tuple[tuple[Regularizer, ...], tuple[Any, ...]]:
    if isinstance(regularizer, Mapping) or isinstance(beta, Mapping):
        raise TypeError("a dict for regularizer or beta needs dicts for operator and regularizer")
    if regularizer is None:
        return (), ()
    if not is_list(beta):
        return (checked_regularizer(regularizer),), (_checked_rule(beta),)
    listed = regularizer if check.is_list(regularizer) else [regularizer]
    if len(listed) != len(beta):
        raise ValueError(
            f"beta has {len(beta)} entries, but there are {len(listed)} regularizers: give a list "
            f"with one for each"
        )
    return tuple(map(checked_regularizer, listed)), tuple(map(_checked_rule, beta))


def is_list(beta: Any) -> bool:
    return check.is_list(beta) or getattr(beta, "ndim", 0) > 0


def is_rule(beta: Any) -> bool:
    """Whether it is to be chosen."""
    return isinstance(beta, str) or callable(beta)


def leading_rule(betas: Sequence[Any]) -> Any:
    """That by which the open weights move together; `None` if all are given."""
    return max(filter(is_rule, betas), key=lambda rule: rule != "auto", default=None)


def checked_beta(beta: Any, rules: Sequence[str] = BETA_RULES[:2]) -> float | str:
    """A number or one of these names; by default, those that the recipes know."""
    if not isinstance(beta, str):
        return check.non_negative("beta", beta)
    if beta not in rules:
        names = ", ".join(map(repr, rules[:-1]))
        raise ValueError(f"beta must be a number, {names} or {rules[-1]!r}, got {beta!r}")
    return beta


def _checked_rule(beta: Any) -> Any:
    return beta if callable(beta) else checked_beta(beta, BETA_RULES)
