"""Approaching a tiny β from above, so that the regularizer is felt at each stage."""

import math
from dataclasses import replace

from numpy.typing import NDArray

from invgd.objective.penalties import Quadratic, is_kinked
from invgd.objective.state import State
from invgd.operators.nonlinear import NonlinearOperator
from invgd.solvers.optimality import norm

# The regularizer's first curvature, beside the data's, and the factor by which β then falls: for
# kinks under conjugate gradients and under Newton's method, and for a quadratic regularizer, with
# which both cope until rounding hides it.
_FOR_KINKS, _FOR_NEWTON, _FOR_QUADRATICS = (1.0, 3.0), (1e-6, 10.0), (1e-7, 30.0)
_NARROWING = 0.75  # The width of rounded kinks falls as this power of β.
_NEAR_START = 0.1  # The factor on that width under a loss with many minima, to keep the start's.
_WORTH_CHANGING = 1.3


class Continuation:
    """Scales a state's regularizer by `boost`, which falls to 1."""

    def __init__(self, state: State, is_newton: bool) -> None:
        self._state, self._is_newton, self.boost = state, is_newton, 1.0
        self._scales = [term.part.scale for term in state.penalties]
        penalties = [term.part.penalty for term in state.penalties]
        plan = _FOR_NEWTON if is_newton else _FOR_KINKS
        self._share, self._factor = plan if any(map(is_kinked, penalties)) else _FOR_QUADRATICS
        # Where there are several minima, a larger β would lead away from the start's.
        self._is_convex = not isinstance(state.problem.operator, NonlinearOperator) and all(
            is_kinked(penalty) or type(penalty) is Quadratic
            for penalty in (*penalties, *(term.part.penalty for _, term in state.loss.penalties))
        )
        self._has_local_minima = any(not is_kinked(t.part.penalty) for _, t in state.loss.penalties)
        self._top = 1.0  # The boost that a start from nothing would need.
        self._is_first_stage = False
        self._stages: list[NDArray | None] = [None, None]  # The models that the last two ended on.

    @property
    def beta(self) -> float:
        return self.boost * self._state.problem.beta

    def begin(self, solved_beta: float | None) -> None:
        """Start from a β that x is already near the solution for, if there is one."""
        # The curvature of the Poisson loss is that of its darkest data, which tells nothing here.
        has_counts = self._state.loss.varies and not self._state.problem.is_robust
        if has_counts or not (self._is_convex and self._scales):
            return
        self._top, self._is_first_stage = self._balanced(), solved_beta is None
        nearby = math.inf if solved_beta is None else solved_beta / self._state.problem.beta
        self._set(min(self._top, nearby / self._factor))

    @property
    def narrowing(self) -> float:
        """The factor on the width of rounded kinks. It falls with β, so that they stay as stiff."""
        if self._has_local_minima:
            return _NEAR_START
        return 1.0 if self._is_newton else (self.boost / max(self._top, self.boost)) ** _NARROWING

    def advance(self, is_roughly_solved: bool) -> bool:
        """Go on to the next stage if this one is done. Returns whether β has changed."""
        before = self.boost
        if is_roughly_solved and before > 1:
            self._is_first_stage = False
            self._stages = [self._stages[1], self._state.model().copy()]
            self._set(before / self._factor)
        elif self._is_first_stage and not is_roughly_solved:
            # A start is smoother than the solution, so its kinks are rounded too little.
            balanced = self._balanced()
            if balanced > _WORTH_CHANGING * before:
                self._top = balanced
                self._set(balanced)
        return self.boost != before

    def last_change(self) -> float:
        """How far x has moved over the last stages."""
        earlier = self._stages[0]
        return math.inf if earlier is None else norm((self._state.model() - earlier).ravel())

    def _balanced(self) -> float:
        """The boost at which the regularizer has its share of the data's mean curvature."""
        of_data, of_prior = self._state.mean_curvatures()
        return self.boost * self._share * of_data / of_prior if of_prior > 0 else 1.0

    def _set(self, boost: float) -> None:
        boost = boost if boost > _WORTH_CHANGING else 1.0
        if boost != self.boost:
            self.boost = boost
            for term, scale in zip(self._state.penalties, self._scales, strict=True):
                term.part = replace(term.part, scale=boost * scale)
            self._state.freeze()
