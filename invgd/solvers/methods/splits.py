"""A term f(y) as ADMM sees it: a copy z of y, a multiplier u in the units of y, and a penalty μ.

    v = α·y + (1 − α)·z + u,    z = argmin f(z) + ½μ‖z − v‖²,    u = v − z

After that step, x sees ½μ‖y − z + u‖² in the term's place.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import add_scaled, norm, relax, spread
from invgd.solvers.stopping import share_of

RELAXATION = 1.8  # α (Eckstein and Bertsekas, 1992).
# μ tends to this multiple of ‖μu‖ / ‖y‖, which balances the two halves of the error (He, Yang and
# Wang, 2000). Only a few entries feel a bound, so theirs must be larger.
_BALANCE, _BOUNDS_BALANCE = 1.5, 10.0
_FASTEST_CHANGE = 1.5  # Of μ, in one step.
_OF_FREE, _OF_UNBOUNDED, _REWEIGH_EVERY = 0.01, 1e-8, 32
_CYCLING = 3e-3  # A gap that, if it stays, shows a prior that is not convex.
_VANISHED = 1e-3  # An output counts as no smaller than this share of its largest.


class Split:
    """Between steps it carries only u + (1 − α)·z."""

    def __init__(self, mu: float, relaxation: float = 1.0) -> None:
        self.mu, self._relaxation = mu, relaxation
        self._carried: Any = None

    def step(self, prox: Callable[[NDArray, float], NDArray], y: NDArray, mu: float) -> NDArray:
        """Go on with a new μ afterwards. Returns μ·(y − z + u)."""
        if (v := self._carried) is None:
            v = self._carried = y.copy()
        else:
            add_scaled(v, self._relaxation, y)
        z = prox(v, 1 / self.mu)
        force, self._apart, self._multiplier = relax(y, z, v, self._relaxation, self.mu / mu, mu)
        self.mu = mu
        return force

    def rescale(self, mu: float) -> None:
        """Take the next step with this μ already. It needs α = 1."""
        if self._carried is not None:
            self._carried *= self.mu / mu
        self.mu = mu

    def copied(self, factor: float) -> Self:
        """For a term that weighs `factor` times as much."""
        other = copy.copy(self)
        other.mu *= factor
        other._carried = None if self._carried is None else self._carried.copy()
        return other

    def draw_near(self, other: Self, share: float) -> None:
        self.mu += (1 - share) * (other.mu - self.mu)
        if self._carried is not None:
            self._carried += (1 - share) * (other._carried - self._carried)
            self._multiplier += (1 - share) * (other._multiplier - self._multiplier)


class TermSplit(Split):
    """One that finds its own μ. `gap` is ‖y − z‖ beside the size of y."""

    balance, gap = _BALANCE, 0.0

    def __init__(self, term: Any, mu: float, y: NDArray) -> None:
        super().__init__(mu, RELAXATION)
        self.term, self.metric = (
            term,
            None if term.metric is None else term.metric.astype(y.real.dtype),
        )
        self.is_quadratic, self._is_convex = term.is_quadratic, term.is_convex
        self._largest, self._multiplier = self._size(y), math.nan
        self._least = 1e-12  # The least μ, beside the present one.
        self.z: Any = None if term.is_smooth else y.copy()  # A smooth term has no need of it.

    def for_term(self, term: Any, factor: float | None = None) -> Self:
        """A copy for the same term under another β, which μ follows unless `factor` is given."""
        other = self.copied(factor or (term.scale / self.term.scale if self.term.scale else 1.0))
        other.term = term
        return other

    def force(self, y: NDArray, may_soften: bool) -> NDArray:
        """Take the step. A quadratic term needs none, since x can see it as it is."""
        if self.is_quadratic:
            return self.mu * y
        size = self._size(y)
        self._largest = max(self._largest, size)
        size = max(size, _VANISHED * self._largest)
        change = self.balance * self._multiplier / size if size and self._multiplier >= 0 else 1.0
        change = min(max(change, _FASTEST_CHANGE**-may_soften, self._least), _FASTEST_CHANGE)
        self._least /= change
        force = self.step(lambda v, step: self._prox(v, step, y), y, change * self.mu)
        self.gap = share_of(self._apart, size)
        return force

    def value(self, y: NDArray) -> float:
        return self.term.finite_value(y if self.z is None else self.z)

    def damp_cycles(self) -> None:
        """Under a prior that is not convex the steps go round in circles, unless they are short."""
        if not self._is_convex and (self.term.is_smooth or self.gap > _CYCLING):
            self._least = 2.0

    def _prox(self, v: NDArray, step: float, y: NDArray) -> NDArray:
        z = self.term.prox(v, step, y)
        self.z = None if self.z is None else z
        return z

    def _size(self, y: NDArray) -> float:
        return (0.0 if self.term.is_smooth else spread(y)) or norm(y)


class BoundsSplit(TermSplit):
    """Its quadratic only slows an entry that is off its bounds, so those weigh less."""

    balance, _count = _BOUNDS_BALANCE, 0
    may_reweigh = False  # Not while another run shares the linear system.

    def __init__(self, term: Any, mu: float, x: NDArray) -> None:
        super().__init__(term, mu, term.prox(x, 1.0))
        is_bounded = np.isfinite(term.low) | np.isfinite(term.high)
        self._least_weights = np.where(is_bounded, _OF_FREE, _OF_UNBOUNDED).astype(x.dtype)
        self.metric = None if is_bounded.all() else np.where(is_bounded, 1, self._least_weights)

    def _prox(self, v: NDArray, step: float, y: NDArray) -> NDArray:
        z = super()._prox(v, step, y)
        self._count += 1
        if self.may_reweigh and self._count % _REWEIGH_EVERY == 0:
            before = 1.0 if self.metric is None else self.metric
            self.metric = np.where(z == v, self._least_weights, 1.0).astype(v.dtype)
            v[:] = z + (v - z) * (before / self.metric)
        return z
